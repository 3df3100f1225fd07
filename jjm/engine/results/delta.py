"""What a model says at a point, and delta-method errors for it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jjm.engine.compiling.program import program
from jjm.engine.definition.layout import Indices, Vector
from jjm.engine.definition.problem import Problem
from jjm.engine.optimising.curvature import Matrix, in_blocks

Quantities = Callable[..., Any]  # (problem, x, *arguments) to a pytree of arrays

ROWS = 64  # slopes a call; each call repeats the function itself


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


def _plan(elements: int, values: int) -> tuple[bool, int]:
    """Whether to differentiate forwards, and how many slopes to take in one call."""
    forward = elements <= max(values, ROWS)
    return forward, min(ROWS, elements if forward else values)


def jacobian(
    function: Quantities, problem: Problem, x: Vector, positions: Indices, *more: Any, values: Any = None
) -> Matrix:
    """The slopes [values, positions] of `function(problem, x, *more)`, its leaves laid end to end.

    The function is part of the compiled program's key, so define it once and pass what varies in `more`.
    Passing its `values`, where they are at hand, saves tracing it for their number.
    """
    values = jax.eval_shape(function, problem, x, *more) if values is None else values
    count = sum(leaf.size for leaf in jax.tree.leaves(values))
    if not count or not positions.size:
        return np.zeros((count, positions.size))
    forward, block = _plan(x.size, count)
    wanted = positions if forward else np.arange(count)
    slopes = in_blocks(lambda at: _slopes(function, forward, problem, x, at, more), wanted, block)
    return slopes.T if forward else slopes[:, positions]


def compile_ahead(problem: Problem, x: Vector, errors: bool) -> None:
    """Compile the programs that report on a fit."""
    values = describe(problem, x)[0]
    if errors and (count := sum(leaf.size for leaf in jax.tree.leaves(values))):
        forward, block = _plan(x.size, count)
        _slopes(derived, forward, problem, x, np.zeros(block, dtype=int), ())


def standard_errors(values: Any, slopes: Matrix, covariance: Matrix | None) -> Any:
    """Errors in the structure of `values`: NaN without a covariance, or where the value is NaN."""
    leaves, tree = jax.tree.flatten(values)
    ends = np.cumsum([np.size(leaf) for leaf in leaves], dtype=int)
    if covariance is None:
        errors = np.full(ends[-1] if leaves else 0, np.nan)
    else:
        errors = np.sqrt(np.maximum(np.einsum("ij,ij->i", slopes @ covariance, slopes), 0.0))
    pieces = zip(leaves, np.split(errors, ends[:-1]), strict=False)
    shaped = [np.where(np.isnan(v), np.nan, e.reshape(jnp.shape(v))) for v, e in pieces]
    return jax.tree.unflatten(tree, shaped)
