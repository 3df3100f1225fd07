"""The sampler's map from the real line onto each parameter's bounds: a log for one bound, a logit for two.

The optimiser's fold turns back at a bound, so it has no Jacobian. These maps are one to one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jjm.engine.definition.layout import Vector

REMOTE = 1e7  # a bound this many times an estimate's size away would cost the map its precision


class Support(NamedTuple):
    """The bounds that the map respects, each [free elements] and infinite where there is none."""

    lower: Any
    upper: Any

    @classmethod
    def around(cls, x: Vector, lower: Vector, upper: Vector) -> "Support":
        reach = REMOTE * np.maximum(np.abs(x), 1.0)
        return cls(np.where(x - lower > reach, -np.inf, lower), np.where(upper - x > reach, np.inf, upper))

    def constrain(self, u: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        """The values, their slopes, the log Jacobian's terms and the slopes of those."""
        below, above = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        both, one, width = below & above, below ^ above, self.upper - self.lower
        power = jnp.exp(jnp.where(both, -jnp.abs(u), u))
        share = power / (1 + power)  # of the width, measured from the nearer bound to keep precision there
        from_lower = jnp.where(both, u < 0, below)
        inside = jnp.where(both, width * share, power)
        x = jnp.where(from_lower, self.lower + inside, self.upper - inside)
        slope = jnp.where(both, inside * (1 - share), jnp.where(below, power, -power))
        log_slope = jnp.where(both, -jnp.abs(u) - 2 * jnp.log(1 + power), one * u)
        pull = jnp.where(both, jnp.sign(u) * (2 * share - 1), one * 1.0)
        return jnp.where(below | above, x, u), jnp.where(below | above, slope, 1.0), log_slope, pull

    def unconstrain(self, x: Vector) -> tuple[Vector, Vector, Vector]:
        """The coordinates of values strictly inside, the slopes there, and the curvature that the map adds.

        That curvature is exact at the mode of the density with its Jacobian.
        """
        below, above = np.isfinite(self.lower), np.isfinite(self.upper)
        low, high = np.where(below, x - self.lower, 1.0), np.where(above, self.upper - x, 1.0)
        cases = [below & above, below, above]
        u = np.select(cases, [np.log(low / high), np.log(low), np.log(high)], x)
        slope = np.select(cases, [low * high / (low + high), low, -high], 1.0)
        return u, slope, np.select(cases, [(low**2 + high**2) / (low + high) ** 2, 1.0, 1.0], 0.0)

    def off_the_bounds(self, x: Vector, gradient: Vector, curvature: Vector) -> Vector:
        """Move each value to where the Jacobian balances the objective, taken as a parabola in it alone.

        An estimate on a bound lies at infinity in the sampler's coordinates. One far inside hardly moves.
        """
        from_lower = x - self.lower <= self.upper - x
        inward, inside = np.where(from_lower, 1.0, -1.0), np.minimum(x - self.lower, self.upper - x)
        bounded = np.isfinite(inside)
        inside = np.where(bounded, inside, 0.0)
        h = np.maximum(np.nan_to_num(curvature, posinf=0.0), 0.0)
        b = np.maximum(np.nan_to_num(inward * gradient, posinf=0.0), 0.0) - h * inside
        with np.errstate(divide="ignore", invalid="ignore"):  # the positive root of h d² + b d = 1
            root = np.sqrt(b**2 + 4 * h)
            balance = np.where(b > 0, 2 / (b + root), (root - b) / (2 * h))
        balance = np.where(np.isfinite(balance), balance, np.where(inside > 0, inside, 1.0))
        most = np.where(inside > 0, np.maximum(2 * inside, 1e-2 * np.abs(x)), np.inf)
        wanted = np.minimum(np.minimum(balance, most), (self.upper - self.lower) / 2)
        wanted = np.maximum(wanted, 1e-12 * np.abs(x))
        return np.where(bounded, x + inward * np.maximum(wanted - inside, 0.0), x)
