"""What the projections of catch-driven models share: simulated indices and recruitment deviations."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jjm.errors import InputError
from jjm.models.catch_driven.indices import IndexFit, Parameters, Rows, spread_leaf
from jjm.models.projection import Year, number_option


class Observer(NamedTuple):
    """How future indices are observed."""

    variances: Any  # [indices, most rows]: those of each index's past CVs, padded
    counts: Any  # [indices]
    q_ratio: Any  # [indices, elements of log_q_ratio]


def observer(rows: Rows, counts: Any, future_q: str) -> Observer:
    if future_q not in ("first", "last"):
        raise InputError(f'must be "first" or "last", not {future_q!r}.', place="future_q")
    pools = [rows.known_variance[counts & (rows.index == n)] for n in range(len(rows.member))]
    variances = np.array([np.pad(pool, (0, rows.index.size - pool.size)) for pool in pools])
    sizes = np.array([pool.size for pool in pools])
    return Observer(variances, sizes, rows.last_q_ratio * (future_q == "last"))


def index_constants(p: Parameters, data: Mapping[str, Any], fit: IndexFit) -> jax.Array:
    """Each index's future q and sigma, [2, indices]."""
    ratio = jnp.exp(spread_leaf(p, "log_q_ratio", data["observer"].q_ratio))
    return jnp.stack([fit.q * ratio, fit.sigma])


def observe(constants: jax.Array, abundance: jax.Array, year: Year, data: Mapping[str, Any]) -> jax.Array:
    """This year's indices, from the last of the year's normals. Each takes one of its past CVs at random."""
    (q, sigma), (variances, counts, _) = constants, data["observer"]
    drawn = variances[jnp.arange(q.size), jnp.floor(year.uniform * counts).astype(int)]
    error = jnp.sqrt(drawn + sigma**2) * year.normal[-q.size :]
    return (
        q * abundance * (jnp.maximum(1 + error, 0.0) if data["rows"].errors == "normal" else jnp.exp(error))
    )


def next_deviation(deviation: Any, sigma: Any, autocorrelation: Any, normal: Any) -> jax.Array:
    """A step of the autoregression whose stationary sd is `sigma`."""
    return autocorrelation * deviation + jnp.sqrt(1 - autocorrelation**2) * sigma * normal


def optional_sd(name: str, value: Any) -> float | None:
    return None if value is None else number_option(name, value, 0.0, 5.0)
