"""What the production model, stock reduction and the ASPM share: each takes catch as known."""
