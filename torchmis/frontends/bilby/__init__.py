"""The sampler that bilby finds through the entry point `bilby.samplers`."""
