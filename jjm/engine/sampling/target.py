"""The posterior as the sampler sees it: a density of unbounded, whitened coordinates."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jjm.engine.definition.layout import Vector
from jjm.engine.definition.observations import Distribution, weighted_loss
from jjm.engine.definition.problem import Named, Problem
from jjm.engine.optimising.curvature import Matrix
from jjm.engine.optimising.lbfgs import Whitener, panel_product, panels_of
from jjm.engine.results.result import Fit
from jjm.engine.sampling.ridge import Ridge
from jjm.engine.sampling.support import Support

PRIOR = "prior"


def parts(problem: Problem, x: jax.Array) -> Named:
    """The objective's terms. Unlike in its components, declared priors count as stated, under `PRIOR`."""
    data = problem.data
    terms = OrderedDict(
        (str(name), jnp.sum(weighted_loss(t, data) if isinstance(t, Distribution) else t, dtype=float))
        for name, t in problem.terms(x).items()
    )
    losses = [jnp.sum(term.as_stated().loss(x)) for term in problem.unpack()[1]]
    terms[PRIOR] = terms.get(PRIOR, 0.0) + sum(losses, jnp.zeros(()))
    return terms


class Target(NamedTuple):
    """The free elements are `support.constrain(centre + scale * (root @ z))`, bent along any ridge."""

    problem: Problem
    x: Any  # [elements]: supplies the fixed ones
    at: Any  # [free]: the positions of the others
    support: Support
    powers: dict[str, Any]  # each of `parts` is multiplied by one
    ridge: Ridge | None = None
    centre: Any = None  # [free]
    scale: Any = None  # [free]
    panels: tuple[Any, ...] = ()  # the upper triangular root, as rows from the diagonal on

    @classmethod
    def of(cls, fit: Fit, powers: Mapping[str, float]) -> "Target":
        model, ridge, at = fit.model, Ridge.of(fit), np.flatnonzero(fit.model.free)
        own = np.isin(at, () if ridge is None else ridge.at)  # the ridge keeps these inside their bounds
        lower, upper = np.where(own, -np.inf, model.lower[at]), np.where(own, np.inf, model.upper[at])
        every = {name: np.float64(powers.get(name, 1.0)) for name in (*fit.components, PRIOR)}
        return cls(
            model.problem, fit.estimate, at, Support.around(fit.estimate[at], lower, upper), every, ridge
        )

    def with_metric(self, centre: Vector, root: Matrix) -> "Target":
        """The products are bound by memory, so a large root drops its zeros and is in single precision.

        The rounded root is as valid a map as any other, and the model itself stays in double precision.
        """
        scale = np.linalg.norm(root, axis=1)
        unit = (root / scale[:, None]).astype(Whitener.precision(scale.size))
        return self._replace(centre=centre, scale=scale, panels=panels_of(unit))

    def coordinates(self, z: jax.Array) -> jax.Array:
        return self.centre + self.scale * panel_product(self.panels, z, 1)

    def _whitened(self, gradient: jax.Array) -> jax.Array:
        return panel_product(self.panels, self.scale * gradient, 0)

    def _vector(self, values: jax.Array) -> tuple[jax.Array, Any]:
        x = self.x.at[self.at].set(values, unique_indices=True, mode="promise_in_bounds")
        return (x, 0.0) if self.ridge is None else self.ridge.bend(self.problem, x)

    def _objective(self, values: jax.Array) -> jax.Array:
        x, log_jacobian = self._vector(values)
        total = sum(self.powers[name] * part for name, part in parts(self.problem, x).items()) - log_jacobian
        outside = (x < self.problem.box.lower) | (x > self.problem.box.upper)  # beyond a remote bound
        return jnp.where(jnp.any(outside & self.problem.free), jnp.inf, total)

    def potential(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Minus the log density, infinite wherever the objective is not finite, and its gradient."""
        values, slope, log_slope, pull = self.support.constrain(self.coordinates(z))
        value, gradient = jax.value_and_grad(self._objective)(values)
        value -= jnp.sum(log_slope)
        return jnp.where(jnp.isfinite(value), value, jnp.inf), self._whitened(gradient * slope - pull)

    def values(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The free elements on the user's scale, and the log Jacobian that the potential holds."""
        values, _, log_slope, _ = self.support.constrain(self.coordinates(z))
        x, log_jacobian = self._vector(values)
        return x[self.at], jnp.sum(log_slope) + log_jacobian
