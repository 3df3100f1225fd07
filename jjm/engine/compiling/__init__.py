"""Turning functions into compiled programs, and keeping those between runs."""
