"""Length at age, and the key from ages to length bins."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

FARTHEST_FROM_BINS = 20.0  # in sd; not much farther out, the key underflows and spreads an age over all bins


def length_from_first(linf: Any, k: Any, first_length: Any, years_since_first: Any) -> jax.Array:
    """Von Bertalanffy growth, anchored at the length of the first age class."""
    return linf + (first_length - linf) * jnp.exp(-k * years_since_first)


def age_length_key(mean: jax.Array, sd: jax.Array, centres: jax.Array, width: Any) -> jax.Array:
    """The share [..., ages, bins] of each age in each bin, for normal lengths. Rows sum to one."""
    reach = FARTHEST_FROM_BINS * sd + width / 2
    mean = jnp.clip(mean, centres[0] - reach, centres[-1] + reach)
    centres = jnp.reshape(centres, (1,) * mean.ndim + (-1,))
    # Mirroring every bin into the upper tail keeps precision for an age far outside the bins.
    distance = jnp.where(centres > mean[..., None], centres - mean[..., None], mean[..., None] - centres)
    edges = jnp.stack([distance - width / 2, distance + width / 2]) / (np.sqrt(2) * sd[None, ..., None])
    near, far = jax.lax.erfc(edges)
    mass = near - far + 1e-150
    return mass / jnp.sum(mass, axis=-1, keepdims=True)
