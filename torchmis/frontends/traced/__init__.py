"""What Pyro and NumPyro share: a model is a function, and its variables show when it is run."""
