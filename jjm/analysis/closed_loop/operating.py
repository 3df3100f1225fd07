"""The operating model: the stock that stands for the truth, and the data that it gives.

R counts the replicates, which lie along the last axis, Y the projected years, S the stocks and F the fleets.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jjm.analysis.closed_loop.sampling import Key
from jjm.analysis.projection import paths
from jjm.analysis.projection.feedback import catch_by_fleet
from jjm.analysis.projection.outlook import Outlook, Standing, Terms, advance, first_standing
from jjm.analysis.projection.paths import Noise, Parts, Paths
from jjm.analysis.projection.settings import Settings
from jjm.engine import Model
from jjm.engine.compiling.program import program
from jjm.engine.definition.problem import Problem
from jjm.engine.optimising.curvature import Matrix
from jjm.errors import InputError, suggest
from jjm.models.closed_loop import Observer
from jjm.models.projection import Kind, Outcome, Projector, Start, Year
from jjm.models.spec import Floats

DIFFERENT = 0.05  # past data of two models that differ by more than this share are not the same data


class Fishing(NamedTuple):
    """The settings that a year's program depends on."""

    kind: Kind
    terms: Terms
    observe: Callable[..., Any] | None  # an observer's function, where the assessment needs its data
    exact: bool


class Happened(NamedTuple):
    """One year, in every replicate."""

    values: Paths  # by quantity [S, R]
    catch: Floats  # [F, R], as taken
    reported: Floats  # [F, R], with any error of observation
    observed: dict[Key, Floats]  # [R] or [bins, R]
    next_ssb: Floats | None  # [S, R]: what an assessment of these data would give as `ssb` if it were right


@program(static_argnums=(0,), once=True)
def _first(terms: Terms, problem: Problem, start: Start) -> tuple[Standing, jax.Array]:
    def one(start: Start) -> tuple[Standing, jax.Array]:
        standing = first_standing(problem.data, terms, start)
        return standing, Outlook(problem.data, terms, start, standing).ssb

    return jax.vmap(one, -1, -1)(start)


@program(static_argnums=(0,), once=True)
def _fish(how: Fishing, problem: Problem, settings: Any, replicates: tuple[Any, ...]) -> tuple[Any, ...]:
    parts: Parts = problem.data

    def step(fixed: Any, state: Any, year: Year, data: Any) -> tuple[Any, Outcome]:
        """The projector's step, handing on its whole outcome in place of the indices."""
        state, outcome = parts.step(fixed, state, year, data)
        return state, outcome._replace(indices=outcome)

    def one(
        x: jax.Array, start: Start, standing: Standing, target: jax.Array, noise: Noise, seed: jax.Array
    ) -> tuple[Any, ...]:
        standing, values, outcome = advance(
            parts._replace(step=step), how.kind, start, standing, target, noise
        )
        drawn, next_ssb = {}, None
        if how.observe is not None:
            p = problem.structure.layout.unflatten(x)
            for n, (entry, each) in enumerate(
                how.observe(p, start.fixed, outcome, parts.data, settings).items()
            ):
                key = jax.random.fold_in(jax.random.key(seed), n)
                drawn[entry] = each.expected if how.exact else each.sample(key, jnp.shape(each.expected))
            next_ssb = Outlook(parts, how.terms, start, standing).ssb
        return standing, values, catch_by_fleet(values), outcome.indices, drawn, next_ssb

    return jax.vmap(one, -1, -1)(*replicates)


def _nothing(*_: object) -> dict[str, Any]:
    return {}


class OperatingModel:
    """The replicates' parameters and random numbers, which all rules share.

    The first two `streams` are those of a projection, so with one seed both see the same recruitments.
    """

    def __init__(
        self,
        model: Model,
        settings: Settings,
        problem: Problem,
        draws: Matrix,
        streams: Sequence[np.random.Generator],
        exact: bool,
    ) -> None:
        self.model, self.projector, self.problem, self.exact = model, settings.projector, problem, exact
        self.terms, self.draws, self.start = Terms.of(self.projector), draws.T, paths.starts(problem, draws)
        self.observer: Observer = (
            model.observer() if hasattr(model, "observer") else Observer(_nothing, (), {})
        )
        years, count = settings.years, len(draws)
        self.noise = Noise(
            streams[0].standard_normal((years, self.terms.normals, count)),
            streams[1].random((years, self.terms.uniforms, count)),
        )
        if exact:  # the indices take the last of a step's normals
            self.noise.normal[:, self.terms.normals - len(self.terms.indices) :] = 0.0
        self.seeds = streams[2].integers(2**62, size=(years, count))
        self.options = settings.options
        self.first, self.first_ssb = jax.device_get(_first(self.terms, problem, self.start))

    def fish(
        self, standing: Standing, year: int, kind: Kind, target: Floats, refitted: bool
    ) -> tuple[Standing, Happened]:
        """Take a catch [F, R] in the year at that position."""
        how = Fishing(kind, self.terms, self.observer.function if refitted else None, self.exact)
        noise = Noise(self.noise.normal[year], self.noise.uniform[year])
        replicates = (self.draws, self.start, standing, target, noise, self.seeds[year])
        standing, *rest = _fish(how, self.problem, self.observer.settings, replicates)
        values, catch, indices, drawn, next_ssb = jax.device_get(rest)
        observed = {("index", name): indices[i] for i, name in enumerate(self.terms.indices)}
        for entry, rows in drawn.items():
            labels = self.model.labels[entry]
            observed |= {(labels.kind, name): rows[i] for i, name in enumerate(self.observer.sources[entry])}
        reported = [observed.get(("catch", name), catch[f]) for f, name in enumerate(self.projector.fleets)]
        reported = [each if each.ndim == 1 else catch[f] for f, each in enumerate(reported)]  # not if at age
        return standing, Happened(values, catch, np.array(reported), observed, next_ssb)

    def check_gives(self, wanted: Sequence[Key], assessed: Model) -> None:
        """Refuse to go on without a series that the rules or the assessment expect."""
        bins: dict[Key, Any] = {("index", name): None for name in self.terms.indices}
        bins |= _bins(self.model, self.observer.sources)
        expected = _bins(
            assessed, {entry: np.unique(it.source).tolist() for entry, it in assessed.labels.items()}
        )
        at_age = [key for key, each in expected.items() if key[0] == "catch" and each is not None]
        for kind, name in (*wanted, *at_age):
            remedy = (
                "" if kind == "catch" else f" To go on without it, set sampling for '{kind}:{name}' to 0."
            )
            if (kind, name) not in bins:
                hint = suggest(name, [each for other, each in bins if other == kind])
                raise InputError(
                    f"'{self.model.name}' does not simulate {kind}:{name}. {hint}".strip() + remedy
                )
            if bins[kind, name] != expected.get((kind, name)):
                raise InputError(f"the two models have different ages or bins for {kind}:{name}.{remedy}")


def _bins(model: Model, sources: Mapping[str, Sequence[str]]) -> dict[Key, list[float] | None]:
    """The ages or lengths of one year's observation of each series."""
    found: dict[Key, list[float] | None] = {}
    for entry, names in sources.items():
        labels = model.labels[entry]
        bins = labels.age if labels.bins is None else labels.bins
        found |= {(labels.kind, name): None if bins is None else np.ravel(bins).tolist() for name in names}
    return found


class FleetMap(NamedTuple):
    """Between the fleets of the assessment and those of the operating model."""

    to_operating: Floats  # [its fleets, the assessment's]
    to_assessment: Floats  # [the assessment's, its fleets]

    @classmethod
    def between(cls, assessed: Projector, operating: Projector) -> "FleetMap":
        """By name, or an assessment's only fleet stands for all, which keep their last shares."""
        ours, theirs = list(assessed.fleets), list(operating.fleets)
        if sorted(ours) == sorted(theirs):
            same = np.equal.outer(theirs, ours).astype(float)
            return cls(same, same.T)
        if len(ours) > 1:
            raise InputError(f"its fleets, {', '.join(theirs)}, are not the assessment's: {', '.join(ours)}.")
        fished = [catch for catch in np.asarray(operating.past_catch, dtype=float) if catch.sum() > 0]
        last = fished[-1] if fished else np.ones(len(theirs))
        return cls((last / last.sum())[:, None], np.ones((1, len(theirs))))


def other_data(assessed: Projector, operating: Projector) -> list[str]:
    """A warning where two models' pasts differ, as they do in other units: the future would then jump."""

    def totals(projector: Projector) -> Mapping[str, Floats]:
        catch = np.sum(projector.past_catch, axis=1)
        return {"the catch": catch} | {f"'{name}'": each for name, each in projector.past_indices.items()}

    ours, theirs, different = totals(assessed), totals(operating), []
    for name in (name for name in ours if name in theirs):
        count = min(len(ours[name]), len(theirs[name]))
        both = np.array([ours[name][-count:], theirs[name][-count:]])
        sums = both[:, np.isfinite(both).all(axis=0)].sum(axis=1)
        if abs(sums[0] - sums[1]) > DIFFERENT * sums.max():
            different.append(name)
    if not different:
        return []
    return [
        f"The operating model and the assessment have different past values of {', '.join(different)}. "
        "Future data are on the operating model's scale, so check that the units agree."
    ]
