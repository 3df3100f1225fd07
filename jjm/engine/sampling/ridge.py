"""Straightening a curved ridge that a model knows of.

Where precise data tie some parameters to a curved function of the others, no linear map can whiten the
posterior. The sampler then draws their distance from the ridge. That is a shear, whose Jacobian is one, so a
poor guess at the ridge costs time but cannot change the posterior.

A model offers `ridge(fit)`: a pytree that is called as `(p, data)` and gives, for some leaves, how far the
ridge has moved from the fit. It must not depend on those leaves.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jjm.engine.compiling.program import program
from jjm.engine.definition.layout import Vector
from jjm.engine.definition.problem import Problem
from jjm.engine.results.result import Fit

CLEAR = 0.05  # of the bounds' width: an estimate nearer to one is left to the usual map
MARGINS = 8  # between an estimate and its nearer bound


class Ridge(NamedTuple):
    """The usual logit would bend the ridge again, so here the bounds are soft corners on a straight line."""

    movement: Any
    at: Any  # [moved]: positions in the whole vector
    among: Any  # [moved]: and in the movement's leaves, laid end to end
    margin: Any  # [moved]: the width of the corners

    @classmethod
    def of(cls, fit: Fit) -> "Ridge | None":
        model = fit.model
        if not hasattr(model, "ridge"):
            return None
        movement = model.ridge(fit)
        at = np.concatenate([model.layout.positions[name].ravel() for name in movement.leaves])
        room = np.minimum(fit.estimate - model.lower, model.upper - fit.estimate)[at]
        among = np.flatnonzero(model.free[at] & (room > CLEAR * (model.upper - model.lower)[at]))
        return cls(movement, at[among], among, room[among] / MARGINS) if among.size else None

    def shift(self, problem: Problem, x: jax.Array) -> jax.Array:
        moved = self.movement(problem.structure.layout.unflatten(x), problem.data)
        return jnp.concatenate([moved[name].ravel() for name in self.movement.leaves])[self.among]

    def bend(self, problem: Problem, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The vector with its moved elements put back on the curve, and the log Jacobian up to a constant."""
        lower, upper = problem.box.lower[self.at], problem.box.upper[self.at]
        line = x[self.at] + self.shift(problem, x)
        below, above = (lower - line) / self.margin, (line - upper) / self.margin
        low, high = jax.nn.softplus(below), jax.nn.softplus(above)
        values = jnp.clip(line + self.margin * (low - high), lower, upper)
        return x.at[self.at].set(values, unique_indices=True), -jnp.sum(low + high)


@program(once=True)
def slopes(ridge: Ridge, problem: Problem, x: Vector) -> jax.Array:
    """Of the shift, [moved, elements]."""
    return jax.jacrev(lambda x: ridge.shift(problem, x))(x)
