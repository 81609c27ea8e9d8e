"""Results as TensorBoard events, shared by training and the command line."""
