"""A rule's advice in every replicate, from the data alone or from each replicate's own assessment."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jjm.analysis.bmsy import Bmsy
from jjm.analysis.projection import paths
from jjm.analysis.projection.feedback import advice
from jjm.analysis.projection.outlook import Outlook, Standing, Terms, advance, first_standing
from jjm.analysis.projection.rule_settings import RuleFunction
from jjm.analysis.projection.rules import Seen
from jjm.analysis.projection.scenarios import Scenario
from jjm.engine import Model
from jjm.engine.compiling.program import program
from jjm.engine.definition.layout import Vector
from jjm.engine.definition.problem import Problem
from jjm.models.projection import Kind, Start
from jjm.models.spec import Floats


class View(NamedTuple):
    """The stock as one assessment has it, at the start of the year after its data."""

    terms: Terms
    problem: Problem
    start: Start
    standing: Standing
    ssb: Floats  # [stocks]: that year's, if F stays as it was


@program(static_argnums=(0,), once=True)
def _assessed(terms: Terms, problem: Problem, x: jax.Array) -> tuple[Start, Standing, jax.Array]:
    start = paths.start_at(problem, x)
    standing = first_standing(problem.data, terms, start)
    return start, standing, _ssb(terms, problem, start, standing)


@program(static_argnums=(0,), once=True)
def _ssb(terms: Terms, problem: Problem, start: Start, standing: Standing) -> jax.Array:
    return Outlook(problem.data, terms, start, standing).ssb


def view_of(
    model: Model, estimate: Vector, options: Mapping[str, Any], bmsy: Bmsy | None, last_year: int = 0
) -> View:
    """A model that projects from its last catch is carried to `last_year` through any closed years."""
    projector = model.projector(**options)  # type: ignore[attr-defined]
    terms, problem = Terms.of(projector), paths.problem_of(model, projector, bmsy)
    start, standing, ssb = _assessed(terms, problem, estimate)
    for _ in range(last_year - (projector.last_catch_year or last_year)):
        standing = _after(terms, "total", problem, start, standing, np.zeros(len(projector.fleets)))
        ssb = _ssb(terms, problem, start, standing)
    return View(terms, problem, start, standing, np.asarray(ssb))


@program(static_argnums=(0, 1), once=True)
def _after(
    terms: Terms, kind: Kind, problem: Problem, start: Start, standing: Standing, catch: jax.Array
) -> Standing:
    return advance(problem.data, kind, start, standing, catch, terms.calm)[0]


@program(static_argnums=(0,), once=True)
def _from_stock(
    terms: Terms,
    problem: Problem,
    start: Start,
    standing: Standing,
    rule: RuleFunction,
    shares: jax.Array,
    seen: Seen,
) -> jax.Array:
    told = seen._replace(stock=Outlook(problem.data, terms, start, standing))
    return advice(rule, told, problem.data, shares)[1]


def from_assessment(
    view: View, scenario: Scenario, kind: Kind, seen: Seen, meanwhile: Sequence[Floats]
) -> Floats:
    """One replicate's catch [fleets]. Under a lag, the limits set `meanwhile` are assumed to be taken."""
    standing = view.standing
    for limit in meanwhile:
        standing = _after(view.terms, kind, view.problem, view.start, standing, limit)
    given = (view.terms, view.problem, view.start, standing, scenario.rule, scenario.targets, seen)
    return np.asarray(_from_stock(*given))


@program(once=True)
def _from_data(problem: Problem, rule: RuleFunction, shares: jax.Array, seen: Seen) -> jax.Array:
    return jax.vmap(lambda seen: advice(rule, seen, problem.data, shares)[1], -1, -1)(seen)


def from_data(problem: Problem, scenario: Scenario, seen: Seen) -> Floats:
    """Every replicate's catch [fleets, replicates], for a rule that reads no assessment."""
    return np.array(_from_data(problem, scenario.rule, scenario.targets, seen))
