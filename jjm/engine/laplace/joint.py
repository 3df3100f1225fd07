"""The joint objective as a function of the *effects*: all elements of the leaves that hold random effects.

Derivatives are taken over those leaves alone. Work on the fixed effects, such as a covariance's Cholesky
factor, then has no tangent at all, where a slice of one flat vector would give it one for every colour.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jjm.engine.compiling.program import program
from jjm.engine.definition.layout import Layout, Mask
from jjm.engine.definition.problem import Named, Problem

T = TypeVar("T")
Leaves = tuple[bool, ...]  # whether each leaf of the parameters holds random effects

MOST_AT_ONCE = 128  # vectors; more are taken in turns, to bound the memory


def leaves_with(layout: Layout, random: Mask) -> Leaves:
    return tuple(bool(random[at].any()) for at in layout.positions.values())


def effect_mask(layout: Layout, leaves: Leaves) -> Mask:
    """[elements]"""
    positions = list(layout.positions.values())
    mask = np.zeros(1 + max(at.max(initial=-1) for at in positions), dtype=bool)
    for at, random in zip(positions, leaves, strict=True):
        mask[at] |= random
    return mask


def _runs(layout: Layout, leaves: Leaves, x: Array) -> list[tuple[Array, bool]]:
    """The vector in pieces, each of effects or of none. Slices differentiate faster than indices."""
    mask = effect_mask(layout, leaves)
    cuts = 1 + np.flatnonzero(mask[1:] != mask[:-1])
    return list(zip(jnp.split(x, cuts), mask[np.append(0, cuts)], strict=True))


def effects_of(layout: Layout, leaves: Leaves, x: Array) -> Array:
    return jnp.concatenate([piece for piece, random in _runs(layout, leaves, x) if random])


def with_effects(layout: Layout, leaves: Leaves, x: Array, u: Array) -> Array:
    runs = _runs(layout, leaves, x)
    new = iter(jnp.split(u, np.cumsum([piece.size for piece, random in runs if random])[:-1]))
    return jnp.concatenate([next(new) if random else piece for piece, random in runs])


def _components(leaves: Leaves, problem: Problem, x: Array, u: Array) -> Named:
    whole = with_effects(problem.structure.layout, leaves, x, u)
    moving, still = (jax.tree.leaves(problem.parameters(each)) for each in (whole, x))
    mixed = [a if random else b for a, b, random in zip(moving, still, leaves, strict=True)]
    return problem.components(whole, jax.tree.unflatten(problem.structure.layout.tree, mixed))


@program(static_argnums=(0,), once=True)
def value_and_gradient(leaves: Leaves, problem: Problem, x: Array, u: Array) -> tuple[Array, Array, Named]:
    """The objective with `u` for the effects in `x`, its gradient over them, and its components."""

    def total(u: Array) -> tuple[Array, Named]:
        parts = _components(leaves, problem, x, u)
        return jnp.sum(jnp.stack(list(parts.values()))), parts

    (value, parts), gradient = jax.value_and_grad(total, has_aux=True)(u)
    return value, gradient, parts


@program(static_argnums=(0,), once=True)
def products(leaves: Leaves, problem: Problem, x: Array, u: Array, vectors: Array) -> Array:
    """The products of the Hessian over the effects with vectors [count, effects]."""

    def product(vector: Array) -> Array:
        return jax.jvp(lambda u: value_and_gradient(leaves, problem, x, u)[1], (u,), (vector,))[1]

    if len(vectors) <= MOST_AT_ONCE:
        return jax.vmap(product)(vectors)
    turns = -(-2 * len(vectors) // MOST_AT_ONCE)
    padded = jnp.pad(vectors, ((0, -len(vectors) % turns), (0, 0))).reshape(turns, -1, u.size)
    return jax.lax.map(jax.checkpoint(jax.vmap(product)), padded).reshape(-1, u.size)[: len(vectors)]


def staged(function: Callable[[Array], T], like: Array, result: T) -> Callable[[Array], T]:
    """The same function, with all that does not depend on its argument computed now, and so only once.

    XLA does not move such work out of a loop. `jax.linearize` does split a derivative rule into what needs
    the tangent and what does not, so the function is passed off as such a rule. `result` has its shapes.
    """
    carrier = jax.custom_jvp(lambda _: jax.tree.map(jnp.zeros_like, result))

    @carrier.defjvp
    def rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[T, T]:
        # A result that did not depend on the tangent would be taken for zero.
        nothing = 0 * tangents[0][0]
        return carrier(*primals), jax.tree.map(lambda each: each + nothing, function(*tangents))

    return jax.linearize(carrier, like)[1]
