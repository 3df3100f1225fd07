"""From a start to a verified minimum."""
