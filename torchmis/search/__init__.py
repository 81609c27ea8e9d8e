"""The search for modes, and what it hands to the sampler."""
