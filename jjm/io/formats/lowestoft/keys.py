"""From SAM's key matrices to groups of ages."""

from collections.abc import Iterator, Sequence

import numpy as np

from jjm.io.formats.lowestoft.configuration import NONE, Configuration
from jjm.io.model_files.state_space.tables import caution
from jjm.models.spec import Ints
from jjm.models.state_space.spec import Group, Groups, Scale, in_words


def groups_of(keys: Ints, ages: Ints) -> dict[int, Group]:
    """The ages of each key in a row, in the order of the keys."""
    return {key: Group(tuple(ages[keys == key].tolist())) for key in np.unique(keys[keys > NONE]).tolist()}


def by_fleet(
    configuration: Configuration,
    name: str,
    ages: Ints,
    applies: Sequence[Sequence[int]],
    defaults: Sequence[Groups] | None = None,
) -> list[Groups]:
    """Each fleet's groups among the ages to which a block `applies`.

    A key that stands in several rows becomes a name, and so must the other keys of those rows.
    """
    columns = "pair of neighbouring ages" if name == "keyCorObs" else f"age from {ages[0]} to {ages[-1]}"
    rows = "fleet (the catch and then the surveys)"
    stated = configuration.matrix(name, (len(applies), len(ages)), rows, columns)
    if stated is None:
        return list(defaults or [()] * len(applies))
    keys = np.where([np.isin(ages, own) for own in applies], stated, NONE)
    for key in np.setdiff1d(stated[stated > NONE], keys):
        row, _ = np.argwhere(stated == key)[0]
        cause = f"key {key} has no effect, as this option does not apply to that fleet at that age."
        caution(configuration.error(cause, name, int(row)))
    found: list[Groups] = []
    for row in keys:
        groups = groups_of(row, ages)
        if any((keys == key).any(axis=1).sum() > 1 for key in groups):
            groups = {key: Group(group.ages, f"key_{key}") for key, group in groups.items()}
        found.append(tuple(groups.values()))
    return found


def scales(configuration: Configuration, ages: Ints, caught: Ints) -> Iterator[Scale]:
    """The catches that each scale parameter covers, as blocks of years and of the ages `caught`."""
    count = configuration.number("noScaledYears", 0)
    years = configuration.numbers("keyScaledYears") or []
    if count == 0:
        if years:
            caution(configuration.error("these have no effect, as $noScaledYears is 0.", "keyScaledYears", 0))
        return
    if len(years) != count:
        raise configuration.error(
            f"this is {count}, but $keyScaledYears has {len(years)}.", "noScaledYears", 0
        )
    keys = configuration.matrix("keyParScaledYA", (count, len(ages)), "scaled year", f"age, {in_words(ages)}")
    if keys is None:
        raise configuration.error("scaled years need the block $keyParScaledYA.", "noScaledYears", 0)
    keys = np.where(np.isin(ages, caught)[None], keys, NONE)
    for key in np.unique(keys[keys > NONE]):
        years_by_ages: dict[tuple[int, ...], list[int]] = {}
        for year, row in zip(years, keys, strict=True):
            if key in row:
                years_by_ages.setdefault(tuple(ages[row == key].tolist()), []).append(year)
        name = f"key_{key}" if len(years_by_ages) > 1 else ""
        yield from (Scale(tuple(sorted(each)), own, name) for own, each in years_by_ages.items())
