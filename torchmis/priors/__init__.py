"""Priors in the forms that users give, as densities on one vector of real coordinates."""
