"""One parameter for several elements, as TMB's `map` gives.

Elements that share take one place in the flat vector. So a fit, a batch, a profile and a posterior see one
parameter, and need know nothing of the sharing.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jjm.engine.definition.layout import Elements, Indices, Mask, Vector
from jjm.engine.definition.priors import PriorTerm
from jjm.errors import InputError

Shared = Mapping[str, ArrayLike] | Iterable[str | Iterable[str]]


def plain(shared: Shared) -> dict[str, list[object]] | list[list[str]]:
    """A statement of what is shared, as JSON can hold it."""
    if isinstance(shared, Mapping):
        return {name: _keys(keys).tolist() for name, keys in shared.items()}
    groups = [shared] if isinstance(shared, str) else shared
    return [[group] if isinstance(group, str) else list(group) for group in groups]


def _keys(keys: ArrayLike) -> NDArray[np.object_]:
    """Keys as strings, with None for those that are missing."""
    array = np.array(keys, dtype=object)
    named = [None if key is None or key != key else str(key) for key in array.ravel()]
    return np.array(named, dtype=object).reshape(array.shape)


def _groups(elements: Elements, shared: Shared) -> tuple[list[Indices], list[int]]:
    """The positions of each group that is to share, and those with a missing key."""
    stated = plain(shared)
    if isinstance(stated, list):
        groups = []
        for names in stated:
            groups.append(np.concatenate([elements.find_value(name, 1.0)[0].ravel() for name in names]))
            if groups[-1].size < 2:
                raise InputError(
                    f"'{names[0]}' is one number, so it has nothing to share with. "
                    'Put names that share one parameter in a list of their own, as in [["a", "b"]].'
                )
        return groups, []
    groups, keyless = [], []
    for name, given in stated.items():
        at, keys = elements.find_value(name, 1.0)[0], np.array(given, dtype=object)
        if keys.shape != at.shape:
            raise InputError(f"'{name}' has shape {at.shape}, but the keys that share it have {keys.shape}")
        members: dict[str | None, list[int]] = {}
        for key, position in zip(keys.ravel(), at.ravel(), strict=True):
            members.setdefault(key, []).append(int(position))
        keyless += members.pop(None, [])
        groups += map(np.array, members.values())
    return groups, keyless


class Merge:
    """From a model's vector to a shorter one, in which each group stands where its first element did."""

    def __init__(self, elements: Elements, shared: Shared) -> None:
        groups, self.keyless = _groups(elements, shared)
        leader = np.arange(len(elements.names))
        for group in groups:
            if group.size > 1:
                leader[np.isin(leader, leader[group])] = leader[group].min()
        self.before = elements
        self.first, self.place = np.unique(leader, return_inverse=True)

    def elements(self) -> Elements:
        return self.before.merged(self.place)

    def members(self, position: int) -> str:
        return self.before.listing(np.flatnonzero(self.place == self.place[position]))

    def same(self, mask: Mask, what: str) -> Mask:
        """A mask on which the elements of each group must agree."""
        differs = np.flatnonzero(mask != mask[self.first][self.place])
        if differs.size:
            raise InputError(f"{self.members(differs[0])} cannot share a parameter, as only some are {what}")
        return mask[self.first]

    def reduced(self, function: np.ufunc, values: NDArray[np.generic]) -> NDArray[np.generic]:
        result = values[self.first]
        function.at(result, self.place, values)
        return result

    def start(self, values: Vector, free: Mask) -> Vector:
        """The mean of each group, as in TMB."""
        first = values[self.first]
        away = values - first[self.place]
        differs = np.flatnonzero((away != 0) & ~free)
        if differs.size:
            raise InputError(
                f"{self.members(differs[0])} cannot share a parameter, as they are fixed at different values"
            )
        return first + np.bincount(self.place, away) / np.bincount(self.place)

    def bounds(self, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
        """The range that the elements of each group have in common."""
        lower, upper = (
            np.asarray(self.reduced(np.maximum, lower)),
            np.asarray(self.reduced(np.minimum, upper)),
        )
        for position in self.first[lower >= upper][:1]:
            raise InputError(
                f"{self.members(position)} cannot share a parameter, as their bounds do not meet"
            )
        return lower, upper

    def priors(self, terms: tuple[PriorTerm, ...], start: Vector) -> tuple[PriorTerm, ...]:
        """A group's prior counts once, so those of its elements must be the same."""
        taken: dict[int, Vector] = {}
        sizes, merged = np.bincount(self.place), []
        for term in terms:
            term = replace(term, positions=self.place[term.positions], counts=np.array(term.counts))
            shares = term.counts & (sizes[term.positions] > 1)
            if shares.any():
                losses = np.stack([term.loss(x) for x in (start, start * (1 + 1e-3) + 1e-6)], axis=-1)
                by_element = losses.shape[:-1] == shares.shape  # else it is a joint prior, which stays whole
                for index in map(tuple, np.argwhere(shares & by_element)):
                    position = int(term.positions[index])
                    term.counts[index] = position not in taken
                    if not np.allclose(
                        taken.setdefault(position, losses[index]), losses[index], equal_nan=True
                    ):
                        raise InputError(
                            f"{self.members(self.first[position])} cannot share a parameter, as their priors "
                            "differ: give them one prior first"
                        )
            merged.append(term)
        return tuple(merged)
