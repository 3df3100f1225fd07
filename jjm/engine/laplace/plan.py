"""Index arrays that take a few products with the Hessian to its blocks, and its inverse back to weights."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass
from jax.typing import ArrayLike
from numpy.typing import NDArray
from scipy.sparse import csr_array

from jjm.engine.definition.layout import Indices
from jjm.engine.laplace.blocks import Blocks
from jjm.engine.laplace.ordering import block_side, colours, narrowest
from jjm.engine.laplace.sparsity import probe_vector


def _take(values: Array, at: ArrayLike) -> Array:
    """Zero, or false, for the index just past the end."""
    return jnp.append(values.ravel(), jnp.zeros(1, values.dtype)).at[at].get(mode="promise_in_bounds")


@register_dataclass
@dataclass(frozen=True)
class Plan:
    """Vectors are over the *effects*: all elements of the leaves that hold random effects.

    A *slot* is a row of the blocks. Some are padding, and an effect that is not integrated may have none.
    """

    colour: ArrayLike  # [effects]; −1 without a slot
    probe: ArrayLike  # [effects]: a random vector, whose product tests the pattern
    effect: ArrayLike  # [slots]
    slot: ArrayLike  # [effects]
    source: tuple[ArrayLike, ...]  # for each array of `Blocks`, where each entry lies among the products
    target: ArrayLike  # [colours, effects]: where each product lies among the entries
    count: int = field(metadata={"static": True})  # of colours

    def seeds(self) -> Array:
        """[colours, effects]"""
        return (jnp.arange(self.count)[:, None] == jnp.asarray(self.colour)[None]).astype(float)

    def to_slots(self, vector: Array) -> Array:
        return _take(vector, self.effect)

    def from_slots(self, vector: Array) -> Array:
        return _take(vector, self.slot)

    def matrix(self, products: Array) -> Blocks:
        """The Hessian, from its products with the seeds."""
        return Blocks(*(_take(products, at) for at in self.source))

    def weights(self, other: Blocks) -> Array:
        """The weights on those products whose sum is the trace of `other` times the Hessian."""
        entries = other._replace(border=2 * other.border)  # its mirror image is among no products
        return _take(jnp.concatenate([part.ravel() for part in entries]), self.target)


class Sparsity(NamedTuple):
    """A pattern and its plan. `rows` and `columns` list its entries, as places in `members`."""

    pattern: csr_array  # [effects, effects]
    members: Indices  # the effects that have a slot, in the order of the slots
    length: int  # how many of them make the band
    rows: Indices
    columns: Indices
    source: Indices  # where each entry lies among the products
    plan: Plan

    @classmethod
    def of(cls, pattern: csr_array) -> "Sparsity":
        """From a symmetric boolean pattern, whose diagonal marks the effects that need a slot."""
        size, members = pattern.shape[0], np.flatnonzero(pattern.diagonal())
        order, width, length = narrowest(pattern[members][:, members])
        members = members[order]
        ordered = pattern[members][:, members]
        band, busy = ordered[:length, :length], members.size - length
        colour = colours(band)
        colour = np.concatenate([colour, colour.max() + 1 + np.arange(busy)])
        count = int(colour.max()) + 1

        # An entry is read from its column's product. The border's rows come from its columns, by symmetry.
        rows, columns = (each.astype(int) for each in ordered.nonzero())
        mirrored = (rows >= length) & (columns < length)
        source = np.where(
            mirrored, colour[rows] * size + members[columns], colour[columns] * size + members[rows]
        )

        side = block_side(band, width)
        padded = -(-length // side) * side
        slot = np.concatenate([np.arange(length), padded + np.arange(busy)])
        shapes = [(padded // side, side, side)] * 2 + [(busy, padded), (busy, busy)]
        ends = np.cumsum([np.prod(shape) for shape in shapes])
        entry = _entries(slot[rows], slot[columns], side, padded, busy)

        def spread(total: int, at: Indices, values: Indices, otherwise: int) -> NDArray[np.int32]:
            result = np.full(total, otherwise, dtype=np.int32)
            result[at] = values
            return result

        parts = np.split(spread(ends[-1], entry, source, count * size), ends[:-1])
        plan = Plan(
            colour=spread(size, members, colour, -1),
            probe=probe_vector(size, np.random.default_rng(1)),
            effect=spread(padded + busy, slot, members, size),
            slot=spread(size, members, slot, padded + busy),
            source=tuple(part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)),
            target=spread(count * size, source, entry, ends[-1]).reshape(count, size),
            count=count,
        )
        return cls(pattern, members, length, rows, columns, source, plan)


def _entries(rows: Indices, columns: Indices, side: int, padded: int, busy: int) -> Indices:
    """Where the entries at these slots lie in `Blocks`, with its four arrays laid end to end."""
    low, high, band = np.minimum(rows, columns), np.maximum(rows, columns), padded * side
    return np.select(
        [low >= padded, high >= padded, low // side == high // side],
        [
            2 * band + busy * padded + (rows - padded) * busy + columns - padded,
            2 * band + (high - padded) * padded + low,
            rows * side + columns % side,
        ],
        band + (high - side) * side + low % side,
    )
