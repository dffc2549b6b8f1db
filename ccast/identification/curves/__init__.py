"""Each output as a sum of low-order responses to the inputs and a disturbance, fitted by their likelihood."""
