"""Checks and timings of every entry point on a device."""
