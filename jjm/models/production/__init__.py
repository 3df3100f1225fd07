"""The production model: biomass grows by a surplus that depends on biomass alone."""
