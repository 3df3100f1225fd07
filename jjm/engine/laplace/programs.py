"""Derivatives over the whole vector, for errors. Each program takes a fixed number of vectors at a time."""

from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from jjm.engine.compiling.program import program
from jjm.engine.definition.layout import Indices
from jjm.engine.definition.problem import Problem, value_and_gradient
from jjm.engine.optimising.curvature import Matrix
from jjm.engine.results import delta


@program(one_thread=True)
def hessian_products(problem: Problem, x: jax.Array, vectors: jax.Array) -> tuple[Any, ...]:
    """The joint Hessian's products with vectors [count, elements], then the objective, gradient and parts."""

    def gradient(x: jax.Array) -> tuple[jax.Array, Any]:
        point = value_and_gradient(problem, x)
        return point[1], point

    def product(vector: jax.Array) -> Any:
        return jax.jvp(gradient, (x,), (vector,), has_aux=True)[1:]

    products, point = jax.vmap(product, out_axes=(0, None))(vectors)
    return products, *point


def _flat_derived(problem: Problem, x: jax.Array) -> jax.Array:
    return ravel_pytree(delta.derived(problem, x))[0]


@program(once=True)
def derived_products(problem: Problem, x: jax.Array, vectors: jax.Array) -> jax.Array:
    """The slopes [count, values] of the derived quantities along vectors."""
    return jax.vmap(lambda v: jax.jvp(lambda x: _flat_derived(problem, x), (x,), (v,))[1])(vectors)


@program(static_argnums=(0,), once=True)
def pulled_back(function: Any, problem: Problem, x: jax.Array, weights: jax.Array) -> jax.Array:
    """The gradients [count, elements] of weighted sums of the values of `function(problem, x)`."""
    return jax.vmap(jax.vjp(lambda x: ravel_pytree(function(problem, x))[0], x)[1])(weights)[0]


@program(once=True)
def derived_curvature(problem: Problem, x: jax.Array, left: jax.Array, right: jax.Array) -> jax.Array:
    """The second derivatives [values] of the derived quantities along pairs of vectors, summed."""

    def along(first: jax.Array, second: jax.Array) -> jax.Array:
        return jax.jvp(lambda x: derived_products(problem, x, first[None])[0], (x,), (second,))[1]

    return jax.vmap(along)(left, right).sum(axis=0)


def in_blocks(vectors: Matrix, positions: Indices, size: int, block: int) -> Matrix:
    """Vectors over some positions, as whole blocks [blocks, block, size]."""
    whole = np.zeros((-(-len(vectors) // block) * block, size))
    whole[: len(vectors), positions] = vectors
    return whole.reshape(-1, block, size)
