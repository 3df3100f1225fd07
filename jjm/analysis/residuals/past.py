"""The random effects as they would be estimated from only the first so many observations."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jjm.analysis.residuals import laws
from jjm.engine import Distribution, Fit, Model
from jjm.engine.compiling.program import program
from jjm.engine.definition.effects import Effects
from jjm.engine.definition.layout import Indices, Vector
from jjm.engine.definition.observations import masked
from jjm.engine.definition.problem import Problem
from jjm.engine.laplace import Marginal, joint
from jjm.engine.laplace.marginal import Mode
from jjm.engine.laplace.newton import SOLVED, Effort
from jjm.engine.optimising.curvature import Matrix
from jjm.errors import InputError

# A state with no density has no prediction until it is seen, so it is tied loosely to its estimate. These are
# shares of its precision given all the data. A curved model needs the firmer tie to keep a single mode.
LOOSE_TIE, FIRM_TIE = 1e-8, 1e-4
ROWS = 16  # of the predictors' slopes, in one call
MOST_HESSIANS = 30  # in the search for one mode
NEAR_ENOUGH = 1e-6  # the squared distance from it in standard deviations
SEEN, SHIFT, EFFECTS = 0, 1, 2  # positions in the vector of the model below


def _so_far(p: tuple[jax.Array, ...], data: Mapping[str, Any]) -> jax.Array:
    """The joint objective with the first `seen` observations, of which the last is moved by `shift`."""
    (seen, shift, effects), problem = p, data["problem"]
    x = joint.with_effects(problem.structure.layout, data["leaves"], data["x"], effects)
    moving, still = (jax.tree.leaves(problem.parameters(each)) for each in (x, data["x"]))
    leaves = [a if random else b for random, a, b in zip(data["leaves"], moving, still, strict=True)]
    total = jnp.sum(data["tie"] * (effects - data["centre"]) ** 2) / 2 - problem.log_prior(x)
    for name, term in problem.declared(problem.structure.layout.tree.unflatten(leaves)).items():
        if isinstance(term, Distribution):
            total += _loss(term, problem, data["rank"][term.of], seen, shift)
        elif name not in data["constraints"]:  # which would tell of the years to come
            total += term.loss() if isinstance(term, Effects) else jnp.sum(term)
    return total


def _loss(
    term: Distribution, problem: Problem, rank: jax.Array, seen: jax.Array, shift: jax.Array
) -> jax.Array:
    """That of the distribution that simulates, which is the one that the residuals test."""
    value, weight = masked(term, problem.data)
    term, sd = term.weighted(jnp.where(weight > 0, weight, 1.0)), laws.normal_sd(term)
    if sd is None:
        return -jnp.sum(
            jnp.where((rank[..., 0] if term.event_dims else rank) <= seen, term.log_prob(value), 0)
        )
    residual = term.residual(value) + jnp.where(rank == seen, shift, 0.0) / sd
    return jnp.sum(jnp.where(rank <= seen, residual**2 / 2 + jnp.log(sd), 0.0))


@program()
def _linearised(problem: Problem, x: jax.Array, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    def predictors(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        values = laws.joined(laws.by_entry(problem, x)).take(rows)
        return jnp.asarray(values.predictor), jnp.stack(values)

    return jax.jacrev(predictors, has_aux=True)(x)


@program(once=True)
def _has_density(problem: Problem, x: jax.Array) -> jax.Array:
    return problem.densities(x) > 0


class Past:
    """The Laplace approximation given the first observations in an `order`, at the estimated fixed effects.

    `order` lists places in the entries laid end to end, whose `shapes` are given.
    """

    def __init__(self, fit: Fit, shapes: Mapping[str, tuple[int, ...]], order: Indices) -> None:
        model, self.fit, self.order = fit.model, fit, order
        self.without_mode: list[int] = []  # how many observations were seen where a search failed
        self.problem = jax.device_put(model.problem)
        leaves = joint.leaves_with(model.layout, model.random)
        self.effects = at = np.flatnonzero(joint.effect_mask(model.layout, leaves))
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()])
        rank = np.full(ends[-1], np.inf)
        rank[order] = 1 + np.arange(order.size)
        data = {
            "problem": model.problem,
            "leaves": leaves,
            "x": fit.estimate,
            "constraints": model.constraints,
            "rank": {n: r.reshape(shapes[n]) for n, r in zip(shapes, np.split(rank, ends[:-1]), strict=True)},
            "centre": fit.estimate[at],
            "tie": np.zeros(at.size),
        }
        integrated = (model.free & model.random)[at]
        partial = Model(_so_far, (order.size, 0.0, fit.estimate[at]), data).replace(
            free=np.append([False, True], integrated),
            random=np.append([False, False], integrated),
            lower=np.append([-np.inf, -np.inf], model.lower[at]),
            upper=np.append([np.inf, np.inf], model.upper[at]),
        )
        self.marginal = Marginal(partial)
        whole = self.marginal.mode(partial.start)
        if whole is None:
            raise InputError(f"the random effects of '{model.name}' have no mode at these estimates")
        self.is_linear = not whole.slope[whole.random].any()
        decrement = SOLVED if self.is_linear else NEAR_ENOUGH / whole.random.size
        self.effort = Effort(np.int64(MOST_HESSIANS), np.float64(decrement))
        self.centre, self.tie = self._ties(whole)
        self.marginal.use(partial.replace(data=data | {"centre": self.centre, "tie": self.tie}).problem)
        self.whole = self.mode(order.size, whole) or whole

    def _ties(self, whole: Mode) -> tuple[Vector, Vector]:
        """The mean and precision [effects] of a density for those that have no declared one."""
        model, precision = self.fit.model, np.zeros(self.effects.size)
        precision[whole.random - EFFECTS] = whole.hessian.diagonal()
        loose = (precision > 0) & ~np.asarray(_has_density(self.problem, self.fit.estimate))[self.effects]
        if model.first_states is not None:
            mean, sd = model.first_states
            return np.full(loose.size, float(mean)), loose / sd**2
        share = (LOOSE_TIE if self.is_linear else FIRM_TIE) / max(loose.sum(), 1)
        return self.fit.estimate[self.effects], share * precision * loose

    def mode(self, seen: int, near: Mode, borrow: bool = False) -> Mode | None:
        """Its `gradient[SHIFT]` is the slope of the marginal objective in the last observation, if normal.

        To `borrow` the Hessian of `near` is quicker. But if that saw far more precise data, it makes the
        search seem finished too soon, so it is only for the modes between two that did not borrow.
        """
        found = self.marginal.mode(np.append(seen, near.x[SHIFT:]), near if borrow else None, self.effort)
        if found is None:
            self.without_mode.append(seen)
        return found

    def linearised(self, mode: Mode, rows: Indices) -> tuple[laws.Values, Matrix]:
        """Some values at a mode, and the slopes [rows, random effects] of their predictors."""
        x = self.fit.estimate.copy()
        x[self.effects] = mode.x[EFFECTS:]
        calls = [
            _linearised(self.problem, x, each) for each in np.resize(rows, (-(-rows.size // ROWS), ROWS))
        ]
        slopes = np.vstack([np.asarray(each)[:, self.effects[mode.random - EFFECTS]] for each, _ in calls])
        values = np.hstack([np.asarray(each) for _, each in calls])
        return laws.Values(*values[:, : rows.size]), slopes[: rows.size]
