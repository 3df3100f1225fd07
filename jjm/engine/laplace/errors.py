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
from jjm.engine.laplace import programs
from jjm.engine.laplace.marginal import Marginal, Mode
from jjm.engine.laplace.sparsity import CHUNK, probe_vector, sparse_rows, unit_vectors
from jjm.engine.optimising.curvature import Matrix
from jjm.engine.results import delta
from jjm.engine.results.result import Fit

MOST_IN_COVARIANCE = 500  # random effects, above which a fit's covariance is of the fixed effects alone
NEAR_BOUND = 2.0  # conditional standard deviations


class Uncertainty:
    """`covariance` is over the fixed effects at `positions`, which are those not on a bound."""

    def __init__(self, marginal: Marginal, mode: Mode, positions: Indices, covariance: Matrix) -> None:
        self.marginal, self.mode, self.positions, self.covariance = marginal, mode, positions, covariance
        self.random = marginal.random
        self.slopes = marginal.profile_curvature(mode)[1][:, np.isin(marginal.fixed, positions)]

    def _from_fixed(self, slopes: Matrix) -> Vector:
        return np.einsum("ij,ij->i", slopes @ self.covariance, slopes)

    def errors(self) -> Vector:
        """[elements]"""
        errors = np.full(self.mode.joint.x.size, np.nan)
        variance = self.mode.moving.inverse().diagonal + self._from_fixed(self.slopes)
        errors[self.positions] = np.sqrt(self.covariance.diagonal())
        errors[self.random] = np.where(self.mode.held, np.nan, np.sqrt(variance))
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

    def _along(self, vectors: Matrix, positions: Indices) -> Matrix:
        """The slopes [vectors, values] of the derived quantities."""
        problem, x = self.marginal.problem, self.mode.joint.x
        blocks = self.marginal.blocks(vectors, positions)
        return np.concatenate([programs.derived_products(problem, x, b) for b in blocks])[: len(vectors)]

    def derived_errors(self, values: Any) -> Any:
        """In the structure of `values`. It may reorder the marginal's random effects, so call it last."""
        if not (count := sum(np.size(leaf) for leaf in jax.tree.leaves(values))):
            return values
        variance = np.zeros(count)
        if self.positions.size:
            ways = np.hstack([np.eye(self.positions.size), self.slopes.T])
            variance += self._from_fixed(self._along(ways, np.concatenate([self.positions, self.random])).T)
        if self.random.size <= MOST_IN_COVARIANCE or not self.marginal.colouring.length:
            variance += self._given_fixed(self._along(np.eye(self.random.size), self.random))
        else:
            variance += self._given_fixed_sparsely(count)
        return delta.standard_errors(values, np.sqrt(np.maximum(variance, 0.0))[:, None], np.eye(1))

    def _given_fixed(self, slopes: Matrix) -> Vector:
        """The variance of quantities with the slopes [random, quantities], were the fixed effects known."""
        return np.einsum("ij,ij->j", slopes, self.mode.solve(slopes))

    def _given_fixed_sparsely(self, count: int) -> Vector:
        """A quantity of a few effects needs only their entries of H⁻¹. Any other takes a solve."""
        marginal, x, effects = self.marginal, self.mode.joint.x, self.marginal.effects
        slopes, others = sparse_rows(lambda vectors: self._along(vectors, effects), effects.size)
        variance, held = np.zeros(count), np.isin(effects, self.random[self.mode.held])
        for part, weights in unit_vectors(others, count):
            rows = programs.pulled_back(
                delta.derived, marginal.problem, x, np.resize(weights, (CHUNK, count))
            )
            variance[part] = self._given_fixed(np.asarray(rows)[: part.size, self.random].T)

        # Effects that meet in a quantity need not meet in the Hessian, so the pattern may have to grow.
        used = slopes.astype(bool)
        pairs = (used.T @ used).tocoo()
        marginal.include(pairs.tocsr())
        order = marginal.colouring.order
        factor, place = marginal.joint(x).hessian.holding(held[order]).factor(), np.argsort(order)
        assert factor is not None
        entries = factor.inverse().at(place[pairs.row], place[pairs.col]) * ~held[pairs.row]
        among = csr_array((entries, (pairs.row, pairs.col)), pairs.shape)
        return variance + (slopes @ among).multiply(slopes).sum(axis=1)


def near_bounds(marginal: Marginal, mode: Mode) -> Indices:
    """The random effects with a fair part of their normal approximation beyond a bound."""
    u = mode.joint.x[marginal.random]
    room = np.minimum(u - marginal.lower, marginal.upper - u)
    return np.sort(marginal.random[room < NEAR_BOUND * np.sqrt(mode.factor.inverse().diagonal)])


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
