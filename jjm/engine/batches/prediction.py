"""Starts for a grid's cells, from a local polynomial through cells that are solved: the anchors.

The anchors are spread thinly over the whole grid before the gaps are filled. Most starts are then
interpolated, which is so much more exact than extrapolating that many already pass as converged.
"""

from itertools import combinations_with_replacement, count
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jjm.engine.batches.packing import Array
from jjm.engine.definition.layout import Indices, Vector
from jjm.engine.optimising.curvature import Matrix

MOST_ANCHORS = 512
MOST_BYTES = 2**27  # of their estimates
HIGHEST_DEGREE = 8
MOST_TERMS = 56
NEIGHBOURS_A_TERM = 2
MOST_GAIN = 100.0  # by which a polynomial may magnify the errors of its anchors
DEPENDENT = 1e-9  # a term that earlier terms explain to within this share is left out
OUTWARD = 48  # cells that are solved before the farthest is tried


class Anchors(NamedTuple):
    """Solved cells. The arrays have room for all that will come, so that one program serves throughout."""

    places: Array  # [room, axes]
    estimates: Array  # [room, elements]
    filled: Array  # how many rows are in use

    @classmethod
    def none(cls, axes: int, elements: int) -> "Anchors":
        room = int(np.clip(MOST_BYTES // (8 * elements), 16, MOST_ANCHORS))
        return cls(np.zeros((room, axes)), np.zeros((room, elements)), np.zeros((), int))

    @property
    def full(self) -> bool:
        return int(self.filled) == len(self.places)

    def gaps(self, places: Matrix) -> Vector:
        """The squared radius that holds each place's nearest anchors, which is wider at the grid's edges."""
        count = min(int(self.filled), MOST_TERMS // 2)
        known = np.asarray(self.places)[: int(self.filled)]
        squares = np.sum(places**2, axis=1)[:, None] - 2 * places @ known.T + np.sum(known**2, axis=1)
        return np.partition(squares, count - 1, axis=1)[:, count - 1]

    def paces(self, scale: Vector) -> Vector:
        """How far the estimates move for a step along each axis, in units of `scale`. 1 while unknown."""
        places, estimates = (np.asarray(each)[: min(int(self.filled), 2 * OUTWARD)] for each in self[:2])
        moves = (estimates - estimates[:1])[:, scale > 0] / scale[scale > 0]
        paces = np.linalg.norm(np.linalg.lstsq(places - places[:1], moves)[0], axis=1)
        return np.where(paces > 0, paces, 1.0)

    def with_more(self, places: Matrix, estimates: Matrix) -> "Anchors":
        begin = int(self.filled)
        end = min(begin + len(places), len(self.places))
        more = Anchors(np.array(self.places), np.array(self.estimates), np.array(end))
        more.places[begin:end], more.estimates[begin:end] = places[: end - begin], estimates[: end - begin]
        return more


def coarse_to_fine(places: Matrix) -> Indices:
    """The order in which to solve cells that are sorted from the middle out.

    Each of the first is the farthest from those before it, within a reach that widens, so that the search
    follows the middle's minimum outwards.
    """
    gap, order = np.full(len(places), np.inf), []
    for number in range(min(len(places), MOST_ANCHORS)):
        reach = max(int(len(places) * (number / OUTWARD) ** 2), number + 1)
        order.append(int(gap[:reach].argmax()))
        gap = np.minimum(gap, np.square(places - places[order[-1]]).sum(axis=1))
        gap[order[-1]] = -1.0
    return np.concatenate([order, np.flatnonzero(gap >= 0)])


def _exponents(axes: int) -> Indices:
    """The power of each axis in each term [terms, axes], by rising degree."""
    terms: list[tuple[int, ...]] = []
    for degree in count():
        more = list(combinations_with_replacement(range(axes), degree))
        if degree > HIGHEST_DEGREE or (degree > 1 and len(terms) + len(more) > MOST_TERMS):
            break
        terms += more
    return np.array([[term.count(axis) for axis in range(axes)] for term in terms])


def _shares(offsets: jax.Array, weights: jax.Array, exponents: Indices) -> tuple[jax.Array, jax.Array]:
    """What each term adds to each neighbour's share [terms, neighbours] in a weighted least-squares value at
    offset zero, and which terms the neighbours determine.

    Gram-Schmidt gives every degree in one pass, and needs no LAPACK. The last entry of each vector follows
    the polynomial at offset zero, and has no part in the products.
    """
    powers = jnp.stack([offsets**power for power in range(exponents.max() + 1)])
    terms = jnp.prod(powers[exponents, :, np.arange(exponents.shape[1])[None]], axis=1)
    vectors = jnp.column_stack([terms * weights[None], exponents.sum(axis=1) == 0])
    counted = np.append(np.ones(len(weights)), 0.0)

    def orthogonalise(i: jax.Array, basis: jax.Array) -> jax.Array:
        rest = vectors[i]
        for _ in range(2):  # the second pass removes the rounding of the first
            rest -= (basis @ (rest * counted)) @ basis
        length = jnp.linalg.norm(rest * counted)
        is_new = length > DEPENDENT * jnp.linalg.norm(vectors[i] * counted)
        return basis.at[i].set(jnp.where(is_new, rest / length, 0.0))

    basis = jax.lax.fori_loop(0, len(exponents), orthogonalise, jnp.zeros_like(vectors))
    return basis[:, -1:] * basis[:, :-1] * weights[None], jnp.any(basis != 0, axis=1)


def predict(anchors: Anchors, place: Array, scale: Array) -> tuple[jax.Array, jax.Array]:
    """The estimates to expect at a place, and those of the nearest anchor. `scale` is each element's unit.

    The degree is the one at which the predictions have settled most, so a kink or noise lowers it.
    """
    exponents = _exponents(place.size)
    degrees = exponents.sum(axis=1)
    in_degree = np.arange(degrees.max() + 1)[:, None] == degrees[None]
    offsets = anchors.places - place[None]
    distance = jnp.where(jnp.arange(len(offsets)) < anchors.filled, jnp.linalg.norm(offsets, axis=1), jnp.inf)
    near = jax.lax.top_k(-distance.astype(jnp.float32), min(NEIGHBOURS_A_TERM * len(degrees), len(offsets)))[
        1
    ]
    distance, known = distance[near] + 1e-9, jnp.isfinite(distance[near])
    radius = jnp.max(jnp.where(known, distance, 0.0))
    weights = (distance[0] / distance) ** 4
    shares, determined = _shares(offsets[near] / radius, weights, exponents)

    estimates = anchors.estimates[near]
    shares = in_degree.astype(float) @ shares
    steps = shares @ (estimates - estimates[:1])  # [degrees, elements]: what each degree adds
    sizes = jnp.linalg.norm(steps * jnp.where(scale > 0, 1 / scale, 0.0)[None], axis=1)
    # Two steps, since between evenly spaced anchors every other one vanishes.
    unsettled = sizes + jnp.roll(sizes, 1)
    usable = (
        (np.arange(len(in_degree)) > 0)
        & jnp.any(in_degree & determined[None], axis=1)
        & (np.cumsum(in_degree.sum(axis=1)) <= known.sum())
        & (jnp.abs(jnp.cumsum(shares, axis=0)).sum(axis=1) < MOST_GAIN)
    )
    degree = jnp.where(usable.any(), jnp.argmin(jnp.where(usable, unsettled, jnp.inf)), -1)
    taken = np.arange(len(in_degree)) <= degree
    return estimates[0] + jnp.where(taken[:, None], steps, 0.0).sum(axis=0), estimates[0]
