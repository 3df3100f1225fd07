"""Parts of a specification that several readers make. They stand apart so that none need load pydantic."""

import numpy as np

from jjm.models.catch_at_age import spec as s

# Stands in where no length is ever computed, since a specification always has a growth set.
NO_GROWTH = s.GrowthSet("none", *map(s.Estimable, (100.0, 0.2, 10.0, 0.1)))


def unused_selectivity(ages: np.ndarray) -> s.Selectivity:
    """The record of a fleet that takes another's selectivity and states none of its own."""
    return s.Selectivity("coefficients", (1.0,) * len(ages), -1, int(ages[-1]))


def in_blocks(names: dict[int, str]) -> s.Selectivity:
    """The record of a fleet that uses these blocks, each from its year on."""
    return s.Selectivity("blocks", (), 1, change_years=tuple(names)[1:], blocks=tuple(names.values()))
