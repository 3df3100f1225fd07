"""Deterministic stock reduction (Francis 1990; Taylor 1999), for one or several species."""
