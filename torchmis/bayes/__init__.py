"""Evidence with no tuning: explore, fit, integrate and check."""
