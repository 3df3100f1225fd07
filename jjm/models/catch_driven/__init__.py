"""What the production, stock reduction and age-structured production models share: each takes catch as known."""
