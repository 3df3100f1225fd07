"""Model files of the production, stock reduction and age-structured production models."""
