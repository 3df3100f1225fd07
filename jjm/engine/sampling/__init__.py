"""Posteriors by the No-U-Turn Sampler. Import its modules only when needed: NumPyro and ArviZ load slowly."""
