"""The correlations between ages: of the steps of F, and of one fleet's errors within a year."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jjm.models.state_space.setup import Errors, Setup

AT_UNIT_DISTANCE = 0.5  # the correlation of errors, which sets the scale of the distances between ages


def of_f_steps(p: Mapping[str, jax.Array], setup: Setup) -> jax.Array | None:
    if setup.f_correlation == "independent":
        return None
    rho, states = jnp.tanh(p["atanh_f_correlation"]), np.arange(len(setup.states))
    apart = np.abs(np.subtract.outer(states, states))
    if setup.f_correlation == "equal":
        return jnp.where(apart == 0, 1.0, rho)
    # By a running product, as a power has no second derivative at 0.
    return jnp.cumprod(jnp.where(states == 0, 1.0, rho))[apart]


def of_errors(p: Mapping[str, jax.Array], errors: Errors) -> jax.Array:
    if errors.position is not None:
        between = jnp.abs(errors.position[:, None] - errors.position[None])
        return jnp.exp(np.log(AT_UNIT_DISTANCE) * between @ jnp.exp(p["log_age_distance"]))
    lower = jnp.eye(len(errors.sd)) + jnp.matmul(jnp.asarray(errors.loading), p["error_loading"])
    lower /= jnp.linalg.norm(lower, axis=1, keepdims=True)
    return lower @ lower.T
