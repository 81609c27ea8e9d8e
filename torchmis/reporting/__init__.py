"""TensorBoard events, shared by the entry points, training and the commands."""
