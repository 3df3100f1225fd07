"""Uncertainty from both sources: the random effects given the fixed ones, and the fixed ones themselves.

With V the covariance of the fixed effects and J the slopes of the mode, the random effects have the
covariance H⁻¹ + J V Jᵀ (Kass and Steffey 1989). It is dense, so for many effects it is never formed.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
from scipy.sparse import csr_array

from jjm.engine.definition.layout import Indices, Mask, Vector
from jjm.engine.definition.model import Model
from jjm.engine.definition.problem import Problem
from jjm.engine.laplace import programs
from jjm.engine.laplace.banded import Banded
from jjm.engine.laplace.marginal import Marginal
from jjm.engine.laplace.mode import Mode
from jjm.engine.laplace.ordering import narrowest
from jjm.engine.laplace.sparsity import CHUNK, probe_vector, sparse_rows, unit_vectors
from jjm.engine.optimising.curvature import Matrix
from jjm.engine.results import delta
from jjm.engine.results.result import Fit

MOST_IN_COVARIANCE = 500  # random effects, above which a fit's covariance is of the fixed effects alone
MOST_SLOPES = 1_000_000  # random effects times derived values, up to which all slopes are simply computed
FEW_EFFECTS = 200  # up to which they are too, as a sparse method would need as many products
BLOCK = 8  # vectors a call
NEAR_BOUND = 2.0  # conditional standard deviations


class Uncertainty:
    """`covariance` is over the fixed effects at `positions`, which are those not on a bound."""

    def __init__(self, marginal: Marginal, mode: Mode, positions: Indices, covariance: Matrix) -> None:
        self.problem, self.mode, self.positions, self.covariance = (
            marginal.problem,
            mode,
            positions,
            covariance,
        )
        self.random = mode.random
        self.slopes = marginal.profile_curvature(mode)[1][:, np.isin(marginal.fixed, positions)]

    def _from_fixed(self, slopes: Matrix) -> Vector:
        return np.einsum("ij,ij->i", slopes @ self.covariance, slopes)

    def errors(self) -> Vector:
        """[elements]"""
        errors = np.full(self.mode.x.size, np.nan)
        errors[self.positions] = np.sqrt(self.covariance.diagonal())
        errors[self.random] = np.sqrt(self.mode.variances + self._from_fixed(self.slopes))
        return errors

    def joint_covariance(self, wanted: Mask) -> tuple[Indices, Matrix]:
        """Positions and covariance of the fixed effects and the wanted random ones."""
        rows = np.flatnonzero(wanted[self.random] & ~self.mode.held)
        slopes = np.vstack([np.eye(self.positions.size), self.slopes[rows]])
        matrix = slopes @ self.covariance @ slopes.T
        if rows.size:
            given = [self.mode.solve(vectors.T)[rows] for _, vectors in unit_vectors(rows, self.random.size)]
            matrix[-rows.size :, -rows.size :] += np.hstack(given)
        positions = np.concatenate([self.positions, self.random[rows]])
        order = np.argsort(positions)
        return positions[order], ((matrix + matrix.T) / 2)[np.ix_(order, order)]

    def derived_errors(self, values: Any) -> Any:
        """In the structure of `values`."""
        if not (count := sum(np.size(leaf) for leaf in jax.tree.leaves(values))):
            return values
        x, everything = self.mode.x, np.concatenate([self.positions, self.random])
        ways = np.vstack([np.eye(self.positions.size), self.slopes])  # [everything, fixed]
        if all_slopes(self.random.size, count):
            slopes = delta.jacobian(delta.derived, self.problem, x, everything, values=values)
            variance = self._from_fixed(slopes @ ways) + self._given_fixed(slopes[:, self.positions.size :].T)
        else:
            variance = self._given_fixed_sparsely(count)
            if self.positions.size:
                variance += self._from_fixed(along(self.problem, x, ways.T, everything).T)
        return delta.standard_errors(values, np.sqrt(np.maximum(variance, 0.0))[:, None], np.eye(1))

    def _given_fixed(self, slopes: Matrix) -> Vector:
        """The variance of quantities with the slopes [random, quantities], were the fixed effects known."""
        return np.einsum("ij,ij->j", slopes, self.mode.solve(slopes))

    def _given_fixed_sparsely(self, count: int) -> Vector:
        """A quantity of a few effects needs only their entries of H⁻¹. Any other takes a solve."""
        mode, random = self.mode, self.random
        slopes, others = sparse_rows(
            lambda vectors: along(self.problem, mode.x, vectors, random), random.size
        )
        variance = np.zeros(count)
        for part, weights in unit_vectors(others, count):
            rows = programs.pulled_back(
                delta.derived, self.problem, mode.x, np.resize(weights, (CHUNK, count))
            )
            variance[part] = self._given_fixed(np.asarray(rows)[: part.size, random].T)
        used = slopes.astype(bool)
        return variance + (slopes @ _inverse_at(mode, used.T @ used)).multiply(slopes).sum(axis=1)


def all_slopes(effects: int, values: int) -> bool:
    """Whether the errors of derived quantities come from their whole Jacobian."""
    return effects <= FEW_EFFECTS or effects * values <= MOST_SLOPES


def along(problem: Problem, x: Vector, vectors: Matrix, positions: Indices) -> Matrix:
    """The slopes [vectors, values] of the derived quantities."""
    blocks = programs.in_blocks(vectors, positions, x.size, BLOCK)
    return np.concatenate([programs.derived_products(problem, x, block) for block in blocks])[: len(vectors)]


def _inverse_at(mode: Mode, pattern: csr_array) -> csr_array:
    """Entries of H⁻¹. Effects that meet in a quantity need not meet in the Hessian, so the band may widen."""
    rows, columns, values = mode.entries(mode.held)
    own = csr_array((np.ones(rows.size, dtype=bool), (rows, columns)), pattern.shape)
    order, width, length = narrowest((own + pattern).tocsr())
    place, (first, second) = np.argsort(order), pattern.nonzero()
    factor = Banded.of(place[rows], place[columns], values, order.size, length, width).factor()
    assert factor is not None
    entries = factor.inverse().at(place[first], place[second]) * ~mode.held[first]
    return csr_array((entries, (first, second)), pattern.shape)


def bound_warnings(model: Model, x: Vector, mode: Mode | None = None) -> list[str]:
    """Of random effects with a fair part of their normal approximation beyond a bound. `x` holds the mode."""
    room = np.minimum(x - model.lower, model.upper - x)
    if np.isinf(room[model.free & model.random]).all():
        return []
    mode = mode or Marginal(model).mode(x)
    if mode is None:
        return []
    near = np.sort(mode.random[room[mode.random] < NEAR_BOUND * np.sqrt(mode.unbounded_variances())])
    if not near.size:
        return []
    return [
        f"The random effects {model.elements.listing(near)} lie on or near a bound. The Laplace "
        "approximation integrates past bounds, so it is poor here: widen them, or transform the effects."
    ]


def covering(fit: Fit, function: Any, problem: Any) -> Fit:
    """The fit with a covariance that covers every random effect on which `function(problem, x)` depends."""
    model, at = fit.model, np.asarray(fit.covariance_positions, dtype=int)
    if fit.covariance_matrix is None or (model.free & model.random).sum() <= MOST_IN_COVARIANCE:
        return fit
    count = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(function, problem, fit.estimate)))
    weights = probe_vector(count, np.random.default_rng(0))[None]
    wanted = np.asarray(programs.pulled_back(function, problem, fit.estimate, weights))[0] != 0
    marginal, fixed = Marginal(model), ~model.random[at]
    mode = marginal.mode(fit.estimate)
    assert mode is not None
    uncertainty = Uncertainty(marginal, mode, at[fixed], fit.covariance_matrix[np.ix_(fixed, fixed)])
    positions, matrix = uncertainty.joint_covariance(wanted)
    return dataclasses.replace(fit, covariance_positions=positions, covariance_matrix=matrix)
