"""From tows and pots to model inputs. Data frames in and out, no JAX."""

from jjm.surveys.ancillary import site_rank_test, variance_explained
from jjm.surveys.catch_rates import CatchRates, pot_catch_rates
from jjm.surveys.cpue import Standardisation, standardise_cpue
from jjm.surveys.crowding import crowding_table
from jjm.surveys.examples import simulated
from jjm.surveys.frequencies import AgeFrequency, age_frequency, length_frequency
from jjm.surveys.keys import compare_keys
from jjm.surveys.mortality import total_mortality
from jjm.surveys.species import species_proportions, split_by_species

__all__ = [
    "AgeFrequency",
    "CatchRates",
    "Standardisation",
    "age_frequency",
    "compare_keys",
    "crowding_table",
    "length_frequency",
    "pot_catch_rates",
    "simulated",
    "site_rank_test",
    "species_proportions",
    "split_by_species",
    "standardise_cpue",
    "total_mortality",
    "variance_explained",
]
