"""The `jjm` command."""
