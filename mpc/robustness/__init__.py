"""How much model error the loop can take, and the move weights that keep that enough."""
