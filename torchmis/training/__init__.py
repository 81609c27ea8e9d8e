"""Learning temperatures and proposals by gradient descent, with Lightning."""
