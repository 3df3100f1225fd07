"""A projection in which a catch rule sets each year's catch, knowing the stock without error.

S counts the stocks, F the fleets, Y the projected years and R the replicates.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jjm.analysis.projection.index_rules import CombinedIndexRule
from jjm.analysis.projection.keys import table_of, under
from jjm.analysis.projection.outlook import Outlook, Standing, Terms, advance, first_standing
from jjm.analysis.projection.paths import Noise, Parts, Paths
from jjm.analysis.projection.rule_settings import RuleFunction
from jjm.analysis.projection.rules import IndexRule, Rule, Seen, first_seen
from jjm.analysis.projection.scenarios import Interim, Scenario
from jjm.engine.compiling import traces
from jjm.engine.compiling.program import program
from jjm.engine.definition.problem import Problem
from jjm.errors import InputError
from jjm.models.projection import Kind, Projector, Start


def advice(rule: RuleFunction, seen: Seen, parts: Parts, shares: jax.Array) -> tuple[Kind, jax.Array]:
    """A rule's catch by fleet [F], and how it is to be taken. `shares` [F] split a total."""
    try:
        given = rule(seen)
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "a harvest rule is compiled, so write it with jax.numpy, and with jnp.where in place of `if`."
        ) from error
    stocks = len(parts.members)
    if stocks > 1 and not isinstance(given, Mapping) and np.shape(given) == (stocks,):
        of_stock = parts.members.T @ (parts.members @ shares)
        evenly = 1 / (parts.members.T @ parts.members.sum(axis=1))
        within = jnp.where(of_stock > 0, shares / of_stock, evenly)
        return "total", within * (parts.members.T @ jnp.maximum(jnp.asarray(given, dtype=float), 0.0))
    by_fleet = isinstance(given, Mapping)
    values = [table_of(given, parts.fleets).get(name, 0.0) for name in parts.fleets] if by_fleet else [given]
    if any(value is None or np.size(value) != 1 for value in values):
        raise InputError(
            "a harvest rule must return one total catch, an array of one for each stock, "
            "or a dict of one for each fleet."
        )
    catch = jnp.maximum(jnp.stack([jnp.asarray(value, dtype=float).reshape(()) for value in values]), 0.0)
    return ("by_fleet", catch) if by_fleet else ("total", catch * shares)


def catch_by_fleet(values: Paths) -> jax.Array:
    return values.get("fleet_catch", values["catch"].sum(keepdims=True))


def _remember(seen: Seen, indices: dict[str, Any], catch: dict[str, Any]) -> Seen:
    past = seen.indices, seen.catch
    later = jax.tree.map(lambda series, new: jnp.append(series[1:], new), past, (indices, catch))
    return seen._replace(year=seen.year + 1, indices=later[0], catch=later[1])


@program(static_argnums=(0,))
def _simulate(
    terms: Terms,
    problem: Problem,
    start: Start,
    noise: Noise,
    shares: jax.Array,
    rule: RuleFunction,
    seen: Seen,
    interim: Interim | None,
) -> Paths:
    parts: Parts = problem.data

    def replicate(start: Start, noise: Noise) -> Paths:
        def year(carried: tuple[Standing, Seen], noise: Noise) -> tuple[tuple[Standing, Seen], Paths]:
            standing, seen = carried
            told = seen._replace(stock=Outlook(parts, terms, start, standing))
            kind, target = advice(rule, told, parts, shares)
            limit = target.sum(), parts.members @ target
            if interim is not None:  # that year's limit is already set, and is the last
                before = seen.advice, seen.limits
                limit = jax.tree.map(partial(jnp.where, standing.elapsed == 0), before, limit)
            standing, values, indices = advance(parts, kind, start, standing, target, noise, interim)
            observed = {name: indices[i] for i, name in enumerate(terms.indices)}
            catch = dict(zip(parts.fleets, catch_by_fleet(values), strict=True))
            seen = _remember(seen, observed, catch)._replace(advice=limit[0], limits=limit[1])
            return (standing, seen), values | {"advice": limit[0]}

        return jax.lax.scan(year, (first_standing(parts, terms, start), seen), noise)[1]

    return jax.vmap(replicate, in_axes=-1, out_axes=-1)(start, noise)


def simulate(
    problem: Problem, start: Start, noise: Noise, scenario: Scenario, projector: Projector, first_year: int
) -> Paths:
    """The paths [Y, S, R] under a rule."""
    seen, terms = first_seen(projector, first_year, scenario.last_limit), Terms.of(projector)
    rule = scenario.rule
    if isinstance(rule, Partial):
        rule = needs(problem, jax.tree.map(lambda leaf: leaf[..., 0], start), scenario, projector).rule
    paths = _simulate(terms, problem, start, noise, scenario.targets, rule, seen, scenario.interim)
    return jax.device_get(paths)


class Needs(NamedTuple):
    """What a rule is seen to do when it is traced."""

    kind: Kind
    stock: set[str]  # what it reads of `seen.stock`; if anything, a closed loop refits the model for it
    rule: RuleFunction  # a user's is tied to this trace, so that no older program of it is run


def needs(problem: Problem, start: Start, scenario: Scenario, projector: Projector) -> Needs:
    terms, rule, found = Terms.of(projector), scenario.rule, []

    def trace(problem: Problem, start: Start, seen: Seen, shares: jax.Array) -> jax.Array:
        stock = Outlook(problem.data, terms, start, first_standing(problem.data, terms, start))
        kind, catch = advice(scenario.rule, seen._replace(stock=stock), problem.data, shares)
        found.append((kind, stock.read))
        return catch

    arguments = problem, start, first_seen(projector, 0), scenario.targets
    if isinstance(rule, Partial):
        pinned = traces.Pinned(rule.func, traces.digest(trace, *arguments))
        rule = Partial(pinned, *rule.args, **rule.keywords)
    else:
        jax.eval_shape(trace, *arguments)
    return Needs(*found[0], rule)


def review(problem: Problem, start: Start, scenarios: list[Scenario], projector: Projector) -> list[str]:
    """Warnings about the rules among some scenarios. A rule that the fit cannot serve is refused."""
    ruled, notes = [each for each in scenarios if each.rule is not None], []
    for scenario in ruled:
        if not isinstance(scenario.rule, IndexRule | CombinedIndexRule):
            with under(f"rules.{scenario.label}"):
                _refuse_without_msy(needs(problem, start, scenario, projector).stock, start, projector)
    if any(_starts_from_the_catch(each) for each in ruled):
        last = np.sum(projector.past_catch[-1])
        notes.append(f"No last_limit is stated, so the rules start from the last catch, {last:,.6g}.")
    return notes


def _refuse_without_msy(read: set[str], start: Start, projector: Projector) -> None:
    for name, present in (("fmsy", start.has_fmsy), ("bmsy", start.has_bmsy)):
        lacking = np.array(projector.stocks)[np.asarray(present) == 0]
        if name in read and lacking.size:
            raise InputError(
                f"this rule needs {name.capitalize()}, which this fit has not for {', '.join(lacking)}."
            )


def _starts_from_the_catch(scenario: Scenario) -> bool:
    """`IndexRule` has always done so, and a rule with no limit on change has no start."""
    rule = scenario.rule
    if scenario.last_limit is not None or not isinstance(rule, Rule) or isinstance(rule, IndexRule):
        return False
    return isinstance(rule, CombinedIndexRule) or bool(np.isfinite(getattr(rule, "max_change", np.inf)))
