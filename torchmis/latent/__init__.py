"""Hierarchies: latent values are integrated for each value of the few shared ones."""
