"""Evidence with no tuning: priors, the pilot that fits a pool, and the entry points."""
