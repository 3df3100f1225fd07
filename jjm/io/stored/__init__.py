"""Stored results: `fit.nc` and `posterior.nc`."""
