"""The fused CPU kernel: its C source, and the loading of what the install compiled."""
