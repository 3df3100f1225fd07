"""The catch-at-age model as a TOML file and tidy tables."""
