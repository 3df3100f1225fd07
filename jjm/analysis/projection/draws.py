"""Parameter vectors for the replicates: from a fit's covariance inside its bounds, or from a posterior."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, blas, cholesky, eigh, qr

from jjm.engine import Fit
from jjm.engine.definition.layout import Indices
from jjm.engine.optimising.curvature import Matrix, unit_diagonal
from jjm.errors import InputError

FAR = 8.0  # standard errors: a bound beyond this is never met
MOST_ROUNDS = 1_000


class Spread(NamedTuple):
    """The covariance as L Lᵀ. Elements near a bound come first, so that they can be drawn again alone."""

    positions: Indices
    factor: Matrix  # lower triangular
    near: int


def spread(fit: Fit) -> Spread | None:
    if fit.covariance_matrix is None or not len(at := np.asarray(fit.covariance_positions, dtype=int)):
        return None
    room = np.minimum(fit.estimate - fit.model.lower, fit.model.upper - fit.estimate)[at]
    far = room > FAR * np.sqrt(np.diag(fit.covariance_matrix))
    order = np.argsort(far, kind="stable")
    correlation, scale = unit_diagonal(fit.covariance_matrix[np.ix_(order, order)])
    try:
        factor = cholesky(correlation, lower=True)
    except LinAlgError:  # singular to rounding error
        values, vectors = eigh(correlation)
        factor = qr((vectors * np.sqrt(np.maximum(values, 0))).T, mode="r")[0].T
    return Spread(at[order], factor / scale[:, None], int(np.sum(~far)))


def normal_draws(
    fit: Fit, given: Spread, count: int, random: np.random.Generator
) -> tuple[Matrix, list[str]]:
    """Draws [count, elements] from the normal approximation, truncated at the bounds, and any caveat."""
    model, (at, factor, near) = fit.model, given
    normal, rows = random.standard_normal((count, at.size)), np.arange(count)
    centre, lower, upper = (each[at[:near]] for each in (fit.estimate, model.lower, model.upper))
    for _ in range(MOST_ROUNDS):
        values = centre + normal[rows, :near] @ factor[:near, :near].T
        if not (rows := rows[((values < lower) | (values > upper)).any(axis=1)]).size:
            break
        normal[rows, :near] = random.standard_normal((rows.size, near))
    draws = np.tile(fit.estimate, (count, 1))
    draws[:, at] += blas.dtrmm(1.0, factor, normal.T, lower=True).T
    crossed = np.flatnonzero(((draws < model.lower) | (draws > model.upper)).any(axis=0) & model.free)
    caveat = (
        f"The standard errors of {model.elements.listing(crossed)} are so large beside their bounds that "
        f"{rows.size:,} of {count:,} draws had to be moved onto a bound. Project from a posterior instead."
    )
    return np.where(model.free, np.clip(draws, model.lower, model.upper), draws), [caveat] * bool(
        crossed.size
    )


def posterior_draws(posterior: Any, count: int, random: np.random.Generator) -> Matrix:
    """Draws [count, elements] from all chains, with none used again until all have been."""
    draws, size = np.asarray(posterior.draws, dtype=float), posterior.fit.estimate.size
    if not draws.size or draws.shape[-1] != size:
        raise InputError(
            f"the posterior's draws have the shape {draws.shape}, and not [chain, draw, {size}]."
        )
    draws = draws.reshape(-1, size)
    return draws[np.resize(random.permutation(len(draws)), count)]
