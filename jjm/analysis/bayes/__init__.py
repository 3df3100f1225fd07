"""How far a posterior depends on its priors and on other choices."""
