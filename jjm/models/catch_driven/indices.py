"""Indices of abundance: every observation of every index is one row of the data's entry "index"."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jjm.blocks.likelihoods import LogNormal, Normal
from jjm.engine import Distribution, Labels, Observed
from jjm.engine.definition.priors import HALF_LOG_TWO_PI
from jjm.models.catch_driven.leaves import SIGMA_BOUNDS, Leaves
from jjm.models.catch_driven.spec import ESTIMATED, Errors, Index

OUTLIER_DENSITY = 0.01  # Fournier et al. (1990)
Q_RANGE = 1e12  # an estimated q stays within this factor of its start

Parameters = Mapping[str, Any]


class SumOfSquares(LogNormal):
    """Squared log residuals. `sd` serves only residuals and simulation."""

    def loss(self, value: jax.Array) -> jax.Array:
        return jnp.log(value / self.median) ** 2


@dataclass(frozen=True)
class Robust(LogNormal):
    """The lognormal of Fournier et al. (1990), in which an outlier costs at most −ln 0.01."""

    def loss(self, value: jax.Array) -> jax.Array:
        return -jnp.log(jnp.exp(-0.5 * self.residual(value) ** 2) + OUTLIER_DENSITY)

    def log_prob(self, value: jax.Array) -> jax.Array:
        return -self.loss(value) - jnp.log(self.sd * value) - HALF_LOG_TWO_PI


class Rows(NamedTuple):
    """What the rows are. A matrix named after a leaf spreads that leaf over the indices."""

    errors: str
    index: Any  # [rows]
    member: Any  # [indices, rows], ones and zeros
    year: Any  # [rows], counted from the model's first
    timing: Any  # [indices]
    known_variance: Any  # [rows], from the CVs
    sigma_floor: Any  # [indices]
    log_q: Any  # [indices, elements]
    log_sigma: Any
    sigma_add: Any
    log_q_ratio: Any  # [rows, elements]
    last_q_ratio: Any  # [indices, elements]
    closed_q: bool  # whether any index needs the closed form, which ties all its years together
    closed_sigma: bool


class IndexFit(NamedTuple):
    q: jax.Array  # [indices]
    sigma: jax.Array  # [indices], apart from any CVs
    expected: jax.Array  # [rows]
    sd: jax.Array  # [rows]


def variance_of(cv: Any, errors: str) -> Any:
    return cv**2 if errors == "normal" else np.log1p(cv**2)


def arrange(
    indices: Sequence[Index],
    errors: Errors,
    first_year: int,
    leaves: Leaves,
    abundance: Any,
    *,
    explicit: bool = False,
) -> tuple[dict[str, Any], Labels]:
    """The entries "index" and "rows" of a model's data, with their parameters added to `leaves`.

    `abundance` is a rough size of what each index follows. `explicit` makes every q and sigma a parameter.
    """
    names, default = [index.name for index in indices], ESTIMATED if explicit else None
    q = {i.name: setting for i in indices if (setting := i.q or default)}
    sigma = {i.name: setting for i in indices if i.cv is None and (setting := i.sigma or default)}
    added = {i.name: i.sigma_add for i in indices if i.cv is not None}
    ratios = {f"{i.name},{year}": setting for i in indices for year, setting in sorted(i.q_changes.items())}
    level = np.array([i.values.mean() if i.values.size else 1.0 for i in indices]) / abundance
    level, floor = level[np.isin(names, list(q))], np.array([i.sigma_floor for i in indices])
    leaves.add("log_q", q, level, (level / Q_RANGE, level * Q_RANGE), dim="q_index")
    least = floor[np.isin(names, list(sigma))]
    leaves.add("log_sigma", sigma, 0.3, (least, SIGMA_BOUNDS[1]), dim="sigma_index", phase=2)
    leaves.add("sigma_add", added, 0.2, (0.0, SIGMA_BOUNDS[1]), dim="cv_index", phase=2)
    leaves.add("log_q_ratio", ratios, 1.0, (1e-4, 1e4), dim="q_change")

    index = np.repeat(np.arange(len(indices)), [i.years.size for i in indices])
    years, values = (np.concatenate([getattr(i, key) for i in indices]) for key in ("years", "values"))
    cv = np.concatenate([np.zeros(i.years.size) if i.cv is None else i.cv for i in indices])
    in_force, future = np.zeros((years.size, len(ratios))), np.zeros((len(indices), len(ratios)))
    for n, each in enumerate(indices):
        for year in sorted(each.q_changes):
            column = np.array(list(ratios)) == f"{each.name},{year}"
            in_force[(index == n) & (years >= year)] = column
            future[n] = column

    def spread(chosen: Mapping[str, Any]) -> Any:
        return np.eye(len(names))[:, np.isin(names, list(chosen))]

    rows = Rows(
        errors=errors,
        index=index,
        member=np.eye(len(names))[:, index],
        year=years - first_year,
        timing=np.array([i.timing for i in indices]),
        known_variance=variance_of(cv, errors),
        sigma_floor=floor,
        log_q=spread(q),
        log_sigma=spread(sigma),
        sigma_add=spread(added),
        log_q_ratio=in_force,
        last_q_ratio=future,
        closed_q=len(q) < len(names),
        closed_sigma=len(sigma) + len(added) < len(names),
    )
    data = {"index": Observed(values, np.ones(values.size)), "rows": rows}
    return data, Labels("index", np.array(names)[index], years)


def spread_leaf(p: Parameters, name: str, matrix: Any) -> Any:
    """A leaf spread by its matrix; zeros where the model has no such leaf."""
    return matrix @ p[name] if name in p else jnp.zeros(len(matrix))


def closed_forms(rows: Rows) -> tuple[Any, Any]:
    """Which indices have their q, and which their sigma, in closed form."""
    return rows.log_q.sum(axis=1) == 0, rows.log_sigma.sum(axis=1) + rows.sigma_add.sum(axis=1) == 0


def mean_by_series(rows: Any, values: jax.Array, weight: jax.Array, otherwise: float) -> jax.Array:
    """The weighted mean of each series in `rows.member`, or `otherwise` where none of its rows counts."""
    total = rows.member @ weight
    return jnp.where(total > 0, rows.member @ (weight * values) / jnp.where(total > 0, total, 1.0), otherwise)


def _best_q(rows: Rows, ratio: jax.Array, weight: jax.Array, variance: jax.Array, free_sigma: Any) -> Any:
    """The maximum-likelihood q from each row's ratio to abundance. Robust errors use the lognormal's."""
    if rows.errors != "normal":
        return jnp.exp(mean_by_series(rows, jnp.log(ratio), weight / variance, 0.0))
    first, second = (mean_by_series(rows, ratio**power / variance, weight, 1.0) for power in (1, 2))
    return jnp.where(free_sigma, first, 2 * second / (first + jnp.sqrt(first**2 + 4 * second)))


def fit_indices(p: Parameters, data: Mapping[str, Any], abundance: jax.Array) -> IndexFit:
    """Each index's q and sigma, and each row's prediction from the abundance [rows] that it follows."""
    rows: Rows = data["rows"]
    weight, (free_q, free_sigma) = data["index"].weight, closed_forms(rows)
    value = jnp.where(weight > 0, data["index"].value, 1.0)
    if "log_q_ratio" in p:
        abundance = abundance * jnp.exp(rows.log_q_ratio @ p["log_q_ratio"])
    q = jnp.exp(spread_leaf(p, "log_q", rows.log_q))
    sigma = spread_leaf(p, "sigma_add", rows.sigma_add) + free_sigma
    if "log_sigma" in p:
        sigma += rows.log_sigma @ jnp.exp(p["log_sigma"])
    if rows.closed_q:
        variance = rows.known_variance + sigma[rows.index] ** 2
        q = jnp.where(free_q, _best_q(rows, value / abundance, weight, variance, free_sigma), q)
    expected = q[rows.index] * abundance
    if rows.closed_sigma:
        residual = value / expected - 1 if rows.errors == "normal" else jnp.log(value / expected)
        mean_square = mean_by_series(rows, residual**2, weight, 1.0)
        sigma = jnp.where(free_sigma, jnp.sqrt(jnp.maximum(mean_square, rows.sigma_floor**2)), sigma)
    return IndexFit(q, sigma, expected, jnp.sqrt(rows.known_variance + sigma[rows.index] ** 2))


def distribution(errors: str, fit: IndexFit) -> Distribution:
    if errors == "normal":
        return Normal("index", fit.expected, fit.sd * fit.expected, constant=False)
    family = {"lognormal": LogNormal, "robust": Robust, "sum_of_squares": SumOfSquares}[errors]
    return family("index", fit.expected, fit.sd, constant=False)
