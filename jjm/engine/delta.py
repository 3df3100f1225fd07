"""What a model says at a point, and delta-method errors for it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jjm.engine.curvature import Matrix, in_blocks
from jjm.engine.layout import Indices, Vector
from jjm.engine.problem import Problem
from jjm.engine.program import program

Quantities = Callable[..., Any]  # (problem, x, *arguments) to a pytree of arrays

ROWS = 32


@program(once=True)
def derived(problem: Problem, x: jax.Array) -> Any:
    """The derived quantities. Other programs call this one, so that they are traced once."""
    return problem.derived(x)


@program(once=True)
def describe(problem: Problem, x: jax.Array) -> tuple[Any, Any, Any]:
    """Derived quantities, details, and the fit to each observation."""
    pointwise = problem.pointwise(x)
    for parts in pointwise.values():
        del parts["log_prob"]  # its gamma functions are slow to compile, and only posteriors need it
    return derived(problem, x), problem.details(x), pointwise


@program(static_argnums=(0, 1), once=True)
def _slopes(
    function: Quantities, forward: bool, problem: Problem, x: jax.Array, at: jax.Array, more: Any
) -> Any:
    def flat(x: jax.Array) -> jax.Array:
        return ravel_pytree(function(problem, x, *more))[0]

    if forward:
        return jax.vmap(lambda t: jax.jvp(flat, (x,), (t,))[1])(jax.nn.one_hot(at, x.size, dtype=float))
    values, pull = jax.vjp(flat, x)
    return jax.vmap(pull)(jax.nn.one_hot(at, values.size, dtype=float))[0]


def jacobian(function: Quantities, problem: Problem, x: Vector, positions: Indices, *more: Any) -> Matrix:
    """The slopes [values, positions] of `function(problem, x, *more)`, its leaves laid end to end.

    The function is part of the compiled program's key, so define it once and pass what varies in `more`.
    """
    count = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(function, problem, x, *more)))
    if not count or not positions.size:
        return np.zeros((count, positions.size))
    if x.size <= max(count, ROWS):
        return in_blocks(
            lambda at: _slopes(function, True, problem, x, at, more), positions, min(ROWS, x.size)
        ).T
    rows = in_blocks(
        lambda at: _slopes(function, False, problem, x, at, more), np.arange(count), min(ROWS, count)
    )
    return rows[:, positions]


def standard_errors(values: Any, slopes: Matrix, covariance: Matrix | None) -> Any:
    """Errors in the structure of `values`: NaN without a covariance, or where the value is NaN."""
    leaves, tree = jax.tree.flatten(values)
    ends = np.cumsum([np.size(leaf) for leaf in leaves], dtype=int)
    if covariance is None:
        errors = np.full(ends[-1] if leaves else 0, np.nan)
    else:
        errors = np.sqrt(np.maximum(np.einsum("ij,ij->i", slopes @ covariance, slopes), 0.0))
    pieces = zip(leaves, np.split(errors, ends[:-1]), strict=False)
    return tree.unflatten([np.where(np.isnan(v), np.nan, e.reshape(jnp.shape(v))) for v, e in pieces])
