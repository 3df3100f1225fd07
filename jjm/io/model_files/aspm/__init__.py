"""Model files of the age-structured production model."""
