"""Length compositions: every year of every set is one row of the data's entry "lengths"."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jjm.engine import Distribution, Labels, Observed
from jjm.engine.definition.priors import HALF_LOG_TWO_PI
from jjm.models.aspm.selectivity import length_key
from jjm.models.aspm.spec import AspmSpec
from jjm.models.catch_driven.indices import Parameters, mean_by_series
from jjm.models.catch_driven.leaves import SIGMA_BOUNDS, Leaves
from jjm.models.catch_driven.spec import ESTIMATED, LEAST_SIGMA


@dataclass(frozen=True)
class RootNormal(Distribution):
    """Proportions [rows, bins] whose square roots have normal errors, with an `sd` [rows]."""

    of: str
    proportions: Any
    sd: Any
    event_dims: ClassVar[int] = 1

    @property
    def expected(self) -> jax.Array:
        return self.proportions

    def residual(self, value: jax.Array) -> jax.Array:
        return (jnp.sqrt(value) - jnp.sqrt(self.proportions)) / self.sd[:, None]

    def loss(self, value: jax.Array) -> jax.Array:
        return jnp.sum(0.5 * self.residual(value) ** 2 + jnp.log(self.sd)[:, None], axis=1)

    def log_prob(self, value: jax.Array) -> jax.Array:
        """The density of the square roots: that of the proportions is infinite at an observed zero."""
        return -self.loss(value) - value.shape[1] * HALF_LOG_TWO_PI

    def sample(self, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        return (jnp.sqrt(self.proportions) + self.sd[:, None] * jax.random.normal(key, shape)) ** 2


class LengthRows(NamedTuple):
    source: Any  # [rows]
    member: Any  # [sets, rows]
    year: Any  # [rows], counted from the model's first
    fleet: Any  # [rows]
    key: Any  # [ages, bins]
    log_length_sigma: Any  # [sets, elements of that leaf]


def arrange(spec: AspmSpec, leaves: Leaves) -> tuple[dict[str, Any], dict[str, Labels]]:
    """Entries for the model's data and labels, with any sigmas that are parameters added to `leaves`."""
    if not spec.lengths:
        return {}, {}
    names, default = [each.name for each in spec.lengths], ESTIMATED if spec.random_deviations else None
    sigma = {each.name: setting for each in spec.lengths if (setting := each.sigma or default)}
    leaves.add("log_length_sigma", sigma, 0.1, SIGMA_BOUNDS, dim="sigma_lengths", phase=2)
    source = np.repeat(np.arange(len(names)), [each.years.size for each in spec.lengths])
    years, fleets = np.concatenate([each.years for each in spec.lengths]), [f.name for f in spec.fleets]
    bin_of = np.searchsorted(spec.length_bins[1:], spec.length_classes, side="right")
    rows = LengthRows(
        source=source,
        member=np.eye(len(names))[:, source],
        year=years - spec.first_year,
        fleet=np.array([fleets.index(each.fleet) for each in spec.lengths])[source],
        key=length_key(spec).T @ np.eye(spec.length_bins.size)[bin_of],
        log_length_sigma=np.eye(len(names))[:, np.isin(names, list(sigma))],
    )
    weight = np.array([each.weight for each in spec.lengths])[source]
    observed = Observed(np.concatenate([each.proportions for each in spec.lengths]), weight)
    widths = np.diff(spec.length_bins)
    centres = spec.length_bins + np.append(widths, widths[-1]) / 2
    labels = Labels("length", np.array(names)[source], years, centres)
    return {"lengths": observed, "length_rows": rows}, {"lengths": labels}


def fit_lengths(p: Parameters, data: Mapping[str, Any], caught: jax.Array) -> tuple[RootNormal, jax.Array]:
    """The distribution and each set's sigma, from numbers selected [years, fleets, ages]."""
    rows, (value, weight) = data["length_rows"], data["lengths"]
    numbers = caught[rows.year, rows.fleet] @ rows.key
    proportions = numbers / jnp.sum(numbers, axis=1, keepdims=True) + 1e-24  # its root is differentiated
    gap = jnp.sqrt(jnp.where(weight[:, None] > 0, value, 0.0)) - jnp.sqrt(proportions)
    mean_square = mean_by_series(rows, jnp.mean(gap**2, axis=1), weight, 1.0)
    sigma = jnp.sqrt(jnp.maximum(mean_square, LEAST_SIGMA**2))
    if "log_length_sigma" in p:
        stated = rows.log_length_sigma @ jnp.exp(p["log_length_sigma"])
        sigma = jnp.where(stated > 0, stated, sigma)
    return RootNormal("lengths", proportions, sigma[rows.source]), sigma
