"""Named arrays with a row for each cell, as one matrix: one transfer to or from a device, and one write."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import register_dataclass

Array = np.ndarray | jax.Array
Key = tuple[str, str]  # a kind, such as "derived", and a name within it, which is empty for a lone array


class Column(NamedTuple):
    kind: str
    name: str
    shape: tuple[int, ...]  # of one cell's part
    dtype: str


@register_dataclass
@dataclass(frozen=True)
class Packed:
    """Works alike on the host and inside a compiled program."""

    matrix: Array  # [cells, numbers], in double precision
    columns: tuple[Column, ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, arrays: Mapping[Key, Array]) -> "Packed":
        columns = tuple(Column(*key, array.shape[1:], array.dtype.name) for key, array in arrays.items())
        flat = [array.reshape(len(array), prod(array.shape[1:])) for array in arrays.values()]
        xp = jnp if any(isinstance(array, jax.Array) for array in flat) else np
        return cls(xp.concatenate(flat, axis=1, dtype=float), columns)

    def arrays(self) -> dict[Key, Array]:
        arrays, begin = {}, 0
        for kind, name, shape, dtype in self.columns:
            part = self.matrix[:, begin : begin + prod(shape)].reshape(len(self.matrix), *shape)
            arrays[kind, name] = part if dtype == "float64" else part.astype(dtype)
            begin += prod(shape)
        return arrays

    def rows(self, which: slice | np.ndarray) -> "Packed":
        return Packed(self.matrix[which], self.columns)

    def without(self, kinds: Iterable[str]) -> "Packed":
        return Packed.of({key: array for key, array in self.arrays().items() if key[0] not in kinds})


def of_kind(arrays: Mapping[Key, Array], kind: str) -> dict[str, Array]:
    return {name: array for (own, name), array in arrays.items() if own == kind}
