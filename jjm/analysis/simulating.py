"""New data sets from a fit: random effects from their densities, then observations given those."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jjm.analysis.sources import weights, with_entries
from jjm.engine import Distribution, Fit, Model, Observed
from jjm.engine.compiling.program import program
from jjm.engine.definition.effects import Effects
from jjm.engine.definition.layout import Mask, Vector
from jjm.engine.definition.observations import spread_over
from jjm.engine.definition.peeling import nudged
from jjm.engine.definition.problem import Named, Problem
from jjm.errors import InputError

MOST_TRIES = 200  # for one set of random effects that the model's constraints allow
REMEDY = "Pass draw_effects=False to keep them as estimated."
EFFECTS_STREAM = 2**31  # keeps their random numbers apart from those of any entry of the data


class Truth(NamedTuple):
    """What one data set is drawn from."""

    x: Vector
    derived: Mapping[str, ArrayLike]
    rejected: int = 0  # earlier draws that the model's constraints ruled out


def _key(seed: jax.Array, replicate: jax.Array) -> jax.Array:
    return jax.random.fold_in(jax.random.key(seed), replicate)


@program(once=True)
def _observations(
    problem: Problem, x: jax.Array, seed: jax.Array, replicate: jax.Array
) -> dict[str, jax.Array]:
    return problem.simulate(x, _key(seed, replicate))


@program(once=True)
def _effects(
    problem: Problem,
    x: jax.Array,
    drawn: jax.Array,
    seed: jax.Array,
    replicate: jax.Array,
    attempt: jax.Array,
) -> tuple[jax.Array, jax.Array, Named, Named]:
    x, settled = problem.draw_effects(
        x, drawn, jax.random.fold_in(_key(seed, replicate), EFFECTS_STREAM + attempt)
    )
    return x, settled, problem.components(x), problem.derived(x)


@program(once=True)
def _survey(problem: Problem, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """How many declared densities each element has, and whether a term written by hand depends on it."""

    def by_hand(x: jax.Array) -> jax.Array:
        terms = problem.declared(problem.parameters(x)).values()
        others = [jnp.sum(term) for term in terms if not isinstance(term, Distribution | Effects)]
        return sum(others) - problem.log_prior(x)

    return problem.densities(x), jax.grad(by_hand)(x) != 0


class Simulator:
    """Draws with a fit as the truth. `drawn` are the random effects that it draws afresh."""

    def __init__(self, fit: Fit, seed: int, draw_effects: bool = True) -> None:
        model = fit.model
        self.fit, self.seed, self.random = fit, seed, model.random & model.free & draw_effects
        self.densities, self.by_hand = np.zeros(model.start.size), np.zeros(model.start.size, dtype=bool)
        if self.random.any():
            near = nudged(fit.estimate, model.free, model.lower, model.upper)
            self.densities, self.by_hand = jax.device_get(_survey(model.problem, near))
        self.drawn: Mask = self.random & (self.densities == 1)

    def truth(self, replicate: int) -> Truth:
        """The fit with fresh random effects. A constraint rejects a draw as its penalty says."""
        fit, model = self.fit, self.fit.model
        if not self.drawn.any():
            return Truth(fit.estimate, fit.derived_values)
        chance = np.random.default_rng([self.seed, replicate])
        for attempt in range(MOST_TRIES):
            drawn = _effects(model.problem, fit.estimate, self.drawn, self.seed, replicate, attempt)
            x, settled, components, derived = jax.device_get(drawn)
            if not settled:
                raise InputError(
                    f"the random effects of '{model.name}' cannot be drawn in turn: a density is not "
                    f"finite, or depends on the effect that it describes. {REMEDY}"
                )
            penalty = sum(components[name] - fit.components[name] for name in model.constraints)
            outside = self.drawn & ((x < model.lower) | (x > model.upper))
            if penalty <= chance.exponential() and not outside.any():
                return Truth(x, derived, attempt)
        raise InputError(
            f"{MOST_TRIES} draws of the random effects of '{model.name}' all broke their bounds, or left "
            f"a stock too small for its catches. {REMEDY}"
        )

    def observed(self, x: Vector, replicate: int) -> Model:
        """The model with its observations drawn anew at `x`. What did not count still does not."""
        model, entries = self.fit.model, {}
        for name, drawn in jax.device_get(_observations(model.problem, x, self.seed, replicate)).items():
            weight = weights(self.fit, name)
            value = np.where(spread_over(weight, drawn) > 0, drawn, model.observed(name).value)
            entries[name] = Observed(value, weight)
        return with_entries(model, entries)

    def warnings(self, truths: list[Truth]) -> list[str]:
        model, warnings = self.fit.model, []
        # The first states of a series have no density, and rightly stay where they were estimated.
        missed = self.by_hand | (self.densities > 1)
        for at in model.layout.positions.values():
            missed[at] |= not self.densities[at].any()
        missed &= self.random & ~self.drawn
        if missed.any():
            warnings.append(
                f"The random effects {model.elements.listing(np.flatnonzero(missed), 3)} have no single "
                "declared density to draw from, so they stay as estimated. Estimates are shrunk, so their "
                'variance will seem biased low when it is not. Declare one, as in jjm.Normal("u", 0, sd).'
            )
        rejected = sum(truth.rejected for truth in truths)
        if rejected:
            warnings.append(
                f"{rejected} of {rejected + len(truths)} draws of the random effects were discarded, as "
                "they broke their bounds or left a stock too small for its catches. The results hold for "
                "those that did not."
            )
        return warnings
