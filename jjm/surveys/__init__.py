"""From tows and pots to model inputs. Data frames in and out, no JAX."""
