"""Fitting a proposal to what the searches found. Each kind of component has a file."""
