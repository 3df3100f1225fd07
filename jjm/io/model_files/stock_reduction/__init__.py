"""Model files of the stock reduction model."""
