"""Model files of the production model."""
