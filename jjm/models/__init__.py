"""The stock models: blocks put together."""
