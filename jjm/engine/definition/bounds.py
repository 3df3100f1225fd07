"""Bounds as a smooth fold of the real line.

The fold is the identity inside the bounds and turns back along a parabola within a margin of each
(Hansen's box transformation for CMA-ES). Unlike a logit it loses no precision and has no flat tails to
stall on: an optimum on a bound is an ordinary minimum of the folded problem.
"""

from typing import Any, NamedTuple

import numpy as np

from jjm.engine.definition.layout import Vector

AT_BOUND = 1e-8  # an element within this share of its margin is on the bound
NUDGE = 1e-6  # a search starts at least this share of the margin inside, as the fold is level on the bound


class Box(NamedTuple):
    """Bounds and the widths of their margins, each [elements]. Methods take NumPy or JAX arrays."""

    lower: Any
    upper: Any
    margin: Any

    @classmethod
    def around(cls, start: Vector, lower: Vector, upper: Vector) -> "Box":
        """Margins scaled by the room that the start has, so that units do not matter."""
        room = np.minimum(start - lower, upper - start)
        room = np.maximum(room, 1e-2 * np.abs(start))
        room = np.where(np.isfinite(room) & (room > 0), room, 1.0)
        return cls(lower, upper, np.minimum(room, np.where(upper > lower, upper - lower, 1.0)) / 20)

    def _nearest(self, x: Any) -> tuple[Any, Any, Any]:
        """Distance inside the nearer bound, that bound (0 where there is none), and the inward sign."""
        xp = x.__array_namespace__()
        low = x - self.lower <= self.upper - x
        bound = xp.where(low, self.lower, self.upper)
        inside = xp.minimum(x - self.lower, self.upper - x)
        return inside, xp.where(xp.isfinite(bound), bound, 0.0), xp.where(low, 1.0, -1.0)

    def fold(self, u: Any) -> tuple[Any, Any]:
        """Values for unbounded coordinates, and their slopes. NaN far outside, where a search backs off."""
        xp = u.__array_namespace__()
        inside, bound, inward = self._nearest(u)
        past_turn = xp.minimum(inside, self.margin) + self.margin
        near = inside < self.margin
        x = xp.where(near, bound + inward * past_turn**2 / (4 * self.margin), u)
        return xp.where((x < self.lower) | (x > self.upper), xp.nan, x), past_turn / (2 * self.margin)

    def unfold(self, x: Any, least: Any = 0.0) -> Any:
        """The inverse of `fold`, for a point moved at least `least` margins inside."""
        xp = x.__array_namespace__()
        inside, bound, inward = self._nearest(x)
        share = xp.clip(inside / self.margin, least, 1.0)
        return xp.where(share < 1, bound + inward * self.margin * (2 * xp.sqrt(share) - 1), x)

    def bend(self, x: Vector) -> Vector:
        """The fold's second derivative."""
        inside, _, inward = self._nearest(x)
        return np.where(inside < self.margin, inward / (2 * self.margin), 0.0)

    def touches(self, x: Any, within: Any = AT_BOUND) -> Any:
        """Which elements are on a bound."""
        return self._nearest(x)[0] <= within * self.margin

    def project(self, x: Any, gradient: Any) -> Any:
        """The gradient, less the parts that only push against a bound."""
        inside, _, inward = self._nearest(x)
        held = (inside <= AT_BOUND * self.margin) & (inward * gradient > 0)
        return x.__array_namespace__().where(held, 0.0, gradient)
