"""The exact Hessian, and the preconditioner and covariance that come from it."""

from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh, lapack

from jjm.engine.compiling.program import program
from jjm.engine.compiling.runtime import on_all_cores
from jjm.engine.definition.layout import Indices, Vector
from jjm.engine.definition.problem import Problem, value_and_gradient
from jjm.engine.optimising.lbfgs import Whitener

Matrix = NDArray[np.float64]

COLUMNS = 16  # per call: enough to fill vector registers, few enough to stay in cache
PROBES = 32
WEAK = 1e-5  # an eigenvalue of the unit-diagonal Hessian below this may be an artefact of where we stopped


def in_blocks(rows: Any, positions: Indices, block: int) -> Matrix:
    """The rows `rows(positions)`, a fixed number at a time so that one compiled program serves any count."""
    padded = np.resize(positions, -(-positions.size // block) * block).reshape(-1, block)
    return np.concatenate(on_all_cores(lambda part: np.asarray(rows(part)), padded))[: positions.size]


@program()
def hessian_products(problem: Problem, x: jax.Array, tangents: jax.Array) -> jax.Array:
    """The Hessian times each of `tangents` [count, elements], by forward-over-reverse differentiation."""

    def product(tangent: jax.Array) -> jax.Array:
        return jax.jvp(lambda x: value_and_gradient(problem, x)[1], (x,), (tangent,))[1]

    return jax.vmap(product)(tangents)


def hessian_rows(problem: Problem, x: Vector, positions: Indices) -> jax.Array:
    """Rows of the Hessian, [positions, elements]."""
    tangents = np.zeros((positions.size, x.size))
    tangents[np.arange(positions.size), positions] = 1.0
    return hessian_products(problem, x, tangents)


def balanced_scale(problem: Problem, x: Vector, scale: Vector) -> Vector:
    """Step sizes that give the Hessian's rows about equal lengths, from a few products with random signs.

    As a preconditioner this beats the Hessian's own diagonal, at a hundredth of its cost. `scale` is the
    one in use, and 0 for an element that is held still.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (PROBES // COLUMNS, COLUMNS, x.size))
    products = np.concatenate([hessian_products(problem, x, each * scale) for each in signs])
    lengths = np.sqrt(np.mean((products * scale) ** 2, axis=0))
    if not (np.isfinite(lengths).all() and lengths.any()):
        return scale
    # A row that is flat here may not stay so, and must not get a vast step.
    return scale / np.sqrt(np.maximum(lengths, 1e-4 * np.median(lengths[lengths > 0])))


def hessian(problem: Problem, x: Vector, positions: Indices | None = None) -> Matrix:
    """The Hessian over the free elements, or over the given ones, on the user's scale."""
    at = np.flatnonzero(problem.free) if positions is None else positions
    if not at.size:
        return np.zeros((0, 0))
    rows = in_blocks(lambda part: hessian_rows(problem, x, part), at, min(COLUMNS, x.size))
    return rows.take(at, axis=1)


def unit_diagonal(matrix: Matrix) -> tuple[Matrix, Vector]:
    """The matrix scaled to have ones on its diagonal, which takes units out of it, and the scale."""
    diagonal = np.abs(np.diag(matrix))
    scale = 1 / np.sqrt(np.where(diagonal > 1e-100, diagonal, 1.0))
    scaled = matrix * scale
    scaled *= scale[:, None]
    return scaled, scale


def inverse_root(matrix: Matrix, shift: float = 0.0) -> Matrix | None:
    """Upper triangular W with W Wᵀ the inverse of `matrix + shift`; None unless that is positive definite."""
    shifted = matrix.copy().T  # LAPACK's order, with no second copy
    shifted[np.diag_indices_from(shifted)] += shift
    factor, failed = lapack.dpotrf(shifted, overwrite_a=True)
    return (
        None
        if failed or not np.isfinite(np.diag(factor)).all()
        else lapack.dtrtri(factor, overwrite_c=True)[0]
    )


def whiten(problem: Problem, x: Vector, gradient: Vector, matrix: Matrix) -> Whitener:
    """A preconditioner from the Hessian over the free elements, shifted until it is positive definite."""
    at = np.flatnonzero(problem.free)
    box = jax.tree.map(lambda bound: np.asarray(bound)[at], problem.box)
    folded = matrix if np.isfinite(matrix).all() else np.nan_to_num(matrix, nan=0.0, posinf=0.0, neginf=0.0)
    if (near := np.flatnonzero(bend := box.bend(x[at]))).size:
        folded = folded.copy()
        slope = box.fold(box.unfold(x[at]))[1][near]
        folded[near] *= slope[:, None]
        folded[:, near] *= slope
        folded[near, near] += np.abs(gradient[at] * bend)[near]
    scaled, scale = unit_diagonal(folded)
    for shift in (1e-12, 1e-5, 1e-3, 1e-2, 0.1, 1.1, 10.0):
        if (root := inverse_root(scaled, shift)) is not None:
            break
    else:
        root = inverse_root(scaled, 1.0 + np.abs(scaled).sum(axis=1).max())
    scales = np.zeros(x.size)
    dense: NDArray[np.floating] = np.zeros((x.size, x.size), Whitener.precision(x.size))
    scales[at], dense[np.ix_(at, at)] = scale, root
    return Whitener(scales, jax.device_put(dense), np.True_)


class Inverse(NamedTuple):
    """What a Hessian says of a point."""

    covariance: Matrix | None  # None unless it is positive definite
    smallest: float  # of the unit-diagonal Hessian's eigenvalues; WEAK stands for any larger value
    values: Vector  # the eigenvalues below WEAK
    vectors: Matrix  # [positions, values], in unit-diagonal coordinates
    scale: Vector  # from those coordinates to the user's


def invert(matrix: Matrix) -> Inverse:
    """The covariance, and any directions in which the objective is flat or falls."""
    scaled, scale = unit_diagonal(matrix)
    values, vectors, covariance = np.zeros(0), np.zeros((scale.size, 0)), None
    if not scale.size:
        return Inverse(scaled, WEAK, values, vectors, scale)
    if not np.isfinite(scaled).all():
        return Inverse(None, np.nan, values, vectors, scale)
    if (root := inverse_root(scaled)) is not None:
        upper = lapack.dlauum(root, overwrite_c=True)[0]
        covariance = upper + upper.T
        covariance[np.diag_indices_from(upper)] /= 2
    # The trace bounds the largest eigenvalue, which spares most fits the decomposition.
    if covariance is None or (np.trace(covariance) > 1 / WEAK and np.linalg.norm(covariance) > 1 / WEAK):
        values, vectors = eigh(scaled, subset_by_value=(-np.inf, WEAK))
    if covariance is not None:
        covariance *= scale
        covariance *= scale[:, None]
    return Inverse(covariance, float(values.min(initial=WEAK)), values, vectors, scale)
