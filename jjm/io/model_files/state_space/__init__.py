"""Model files of the state-space model."""
