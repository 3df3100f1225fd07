"""Names for the elements of a parameter pytree, and the flat vector that the engine works on."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import prod
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jjm.errors import InputError, suggest

Vector = NDArray[np.float64]  # [elements]
Mask = NDArray[np.bool_]  # [elements]
Indices = NDArray[np.int64]


def is_number_list(node: Any) -> bool:
    """Whether a list is written where an array is meant."""
    return (
        isinstance(node, list)
        and bool(node)
        and all(isinstance(item, int | float | np.number) or is_number_list(item) for item in node)
        and len({np.shape(item) if isinstance(item, list) else () for item in node}) == 1
    )


@dataclass(frozen=True)
class Layout:
    """Where each leaf of the parameter pytree lies in the flat vector.

    The leaves lie end to end, but an element that shares an earlier one's value has no place of its own.
    """

    tree: Any
    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    ties: tuple[tuple[int, int], ...] = ()  # each such element and the earlier one, counted end to end

    @classmethod
    def of(cls, parameters: Any) -> tuple["Layout", Vector]:
        """The layout of a pytree, and its values as one vector."""
        leaves, tree = jax.tree.flatten_with_path(parameters, is_leaf=is_number_list)
        names = [jax.tree_util.keystr(path, simple=True, separator=".") or "p" for path, _ in leaves]
        arrays = []
        for name, (_, leaf) in zip(names, leaves, strict=True):
            try:
                arrays.append(np.asarray(leaf, dtype=float))
            except (TypeError, ValueError):
                raise InputError(f"the starting value of '{name}' is not a number or an array") from None
        if len(set(names)) < len(names):
            raise InputError(f"two parameters have the same name among {', '.join(names)}")
        if not sum(array.size for array in arrays):
            raise InputError("a model needs at least one parameter")
        layout = cls(tree, tuple(names), tuple(array.shape for array in arrays))
        return layout, np.concatenate([array.ravel() for array in arrays])

    @cached_property
    def places(self) -> Indices:
        """The position in the vector of each element of the leaves, laid end to end."""
        leader = np.arange(sum(map(prod, self.shapes)))
        for element, earlier in self.ties:
            leader[element] = earlier
        return np.unique(leader, return_inverse=True)[1]

    @cached_property
    def leaders(self) -> Indices:
        """For each position in the vector, the first element that has it."""
        return np.unique(self.places, return_index=True)[1]

    def packed(self, values: Vector) -> Vector:
        """The vector for the leaves' values laid end to end. Elements that share give their mean."""
        first = values[self.leaders]
        if not self.ties:
            return first
        return first + np.bincount(self.places, values - first[self.places]) / np.bincount(self.places)

    @cached_property
    def positions(self) -> dict[str, Indices]:
        """Each leaf's positions in the vector, in the leaf's shape."""
        ends = np.cumsum([prod(shape) for shape in self.shapes])
        return {
            name: self.places[end - prod(shape) : end].reshape(shape)
            for name, shape, end in zip(self.names, self.shapes, ends, strict=True)
        }

    def unflatten(self, vector: Any) -> Any:
        """The pytree of a NumPy or JAX vector. NumPy scalars come back as floats."""
        ends = np.cumsum([prod(shape) for shape in self.shapes])[:-1]
        vector = vector[self.places] if self.ties else vector
        leaves: list[Any]
        if isinstance(vector, np.ndarray):
            pieces = np.split(vector.copy(), ends)
            leaves = [piece.reshape(shape)[()] for piece, shape in zip(pieces, self.shapes, strict=True)]
        else:
            traced = jax.numpy.split(vector, ends)
            leaves = [piece.reshape(shape) for piece, shape in zip(traced, self.shapes, strict=True)]
        return self.tree.unflatten(leaves)


class Elements:
    """Finds elements by name: `x`, `x[3]`, `log_f[Trawl,1990]`, `log_f[Trawl]`, or a whole branch."""

    def __init__(
        self, layout: Layout, dims: Mapping[str, Sequence[str]], coords: Mapping[str, Sequence[Any]]
    ) -> None:
        self.layout = layout
        self.labels: dict[str, list[str]] = {}
        self.aliases: dict[tuple[str, str], Indices] = {}  # other labels that a leaf answers to
        for name, shape in zip(layout.names, layout.shapes, strict=True):
            named = dims.get(name, [""] * len(shape))
            axes = [coords.get(dim, range(size)) for dim, size in zip(named, shape, strict=False)]
            if len(named) != len(shape) or tuple(len(axis) for axis in axes) != shape:
                raise InputError(f"the dims and coords of '{name}' do not match its shape {shape}")
            self.labels[name] = [",".join(map(str, label)) for label in product(*axes)]

    @cached_property
    def names(self) -> list[str]:
        """One name for each element of the vector. A shared one has the name of the first that uses it."""
        names = [
            f"{name}[{label}]" if label else name for name, each in self.labels.items() for label in each
        ]
        return [names[i] for i in self.layout.leaders]

    def merged(self, place: Indices) -> "Elements":
        """The same names for a shorter vector, in which each position has moved to its `place`."""
        places = place[self.layout.places]
        leader = np.unique(places, return_index=True)[1][places].tolist()
        other = copy(self)
        other.__dict__.pop("names", None)
        other.layout = replace(self.layout, ties=tuple((i, j) for i, j in enumerate(leader) if i != j))
        other.aliases = {key: place[at] for key, at in self.aliases.items()}
        return other

    def find(self, selector: str) -> Indices:
        """The positions that a name selects: in the leaf's shape for a whole leaf."""
        positions = self.layout.positions
        if selector in positions:
            return positions[selector]
        name, bracket, label = (part.strip() for part in selector.strip().removesuffix("]").partition("["))
        if bracket and name in positions:
            labels, flat = self.labels[name], positions[name].ravel()
            for wanted in (label, label.replace(", ", ",")):
                if wanted in labels:
                    return np.asarray(flat[labels.index(wanted)])
                if (under := flat[[each.startswith(wanted + ",") for each in labels]]).size:
                    return under
            if (name, label) in self.aliases:
                return self.aliases[name, label]
            raise InputError(f"parameter '{name}' has no element '{label}'. {suggest(label, labels)}")
        if branch := [at.ravel() for leaf, at in positions.items() if leaf.startswith(selector + ".")]:
            return np.concatenate(branch)
        raise InputError(f"there is no parameter '{name}'. {suggest(name, positions)}")

    def find_value(self, selector: str, value: Any) -> tuple[Indices, Vector]:
        """Positions and values to match. A model that has `log_x` also answers to `x`, on its own scale."""
        name = selector.partition("[")[0].strip()
        as_log = name not in self.labels and f"log_{name}" in self.labels
        at = self.find(f"log_{selector.strip()}" if as_log else selector)
        values = fill(selector, value, at.shape)
        if not np.isfinite(values).all() or (as_log and (values <= 0).any()):
            raise InputError(f"'{selector}' must be a finite{' positive' * as_log} number, not {value}")
        if self.layout.ties and len(set(zip(at.flat, values.flat, strict=True))) > np.unique(at).size:
            raise InputError(f"elements of '{selector}' share a parameter, so they cannot take {value}")
        return at, np.log(values) if as_log else values

    def listing(self, positions: Any, most: int = 8) -> str:
        """The names of some elements, for a message."""
        names = [self.names[i] for i in np.ravel(positions)]
        return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def fill(selector: str, value: Any, shape: tuple[int, ...]) -> Vector:
    """A setting's value, spread over the elements that it applies to."""
    try:
        return np.broadcast_to(np.asarray(value, dtype=float), shape)
    except (TypeError, ValueError):
        raise InputError(f"'{selector}' takes a number or an array of shape {shape}, not {value!r}") from None
