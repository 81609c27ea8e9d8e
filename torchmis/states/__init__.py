"""`mbar`: the constants of many densities, from draws of each."""
