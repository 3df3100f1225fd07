"""All that the Laplace approximation compiles. Each program takes a fixed number of vectors at a time."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jjm.engine.compiling.program import program
from jjm.engine.definition.problem import Problem, value_and_gradient
from jjm.engine.results import delta


@program()
def hessian_products(problem: Problem, x: jax.Array, vectors: jax.Array) -> tuple[Any, ...]:
    """The joint Hessian's products with vectors [count, elements], then the objective, gradient and parts."""

    def gradient(x: jax.Array) -> tuple[jax.Array, Any]:
        point = value_and_gradient(problem, x)
        return point[1], point

    def product(vector: jax.Array) -> Any:
        return jax.jvp(gradient, (x,), (vector,), has_aux=True)[1:]

    products, point = jax.vmap(product, out_axes=(0, None))(vectors)
    return products, *point


@program()
def trace_gradient(problem: Problem, x: jax.Array, vectors: jax.Array, weights: jax.Array) -> jax.Array:
    """The gradient of a weighted sum of those products."""
    return jax.grad(lambda x: jnp.vdot(weights, hessian_products(problem, x, vectors)[0]))(x)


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
