"""Many plans at once, and the responses that linearise them."""
