"""The equations that the stock models share."""
