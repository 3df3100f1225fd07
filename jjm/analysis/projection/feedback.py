"""A projection in which a catch rule sets each year's catch."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jjm.analysis.projection.keys import table_of
from jjm.analysis.projection.paths import Noise, Parts, Paths, _year
from jjm.analysis.projection.rules import Seen, first_seen
from jjm.analysis.projection.scenarios import Scenario
from jjm.engine.compiling.program import program
from jjm.engine.definition.problem import Problem
from jjm.errors import InputError
from jjm.models.projection import Kind, Projector, Start


def _advice(rule: Any, seen: Seen, fleets: tuple[str, ...], shares: jax.Array) -> tuple[Kind, jax.Array]:
    try:
        advice = rule(seen)
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "a harvest rule is compiled, so write it with jax.numpy, and with jnp.where in place of `if`."
        ) from error
    if isinstance(advice, Mapping):
        table_of(advice, fleets)
    values = [advice.get(fleet, 0.0) for fleet in fleets] if isinstance(advice, Mapping) else [advice]
    if any(value is None or jnp.size(value) != 1 for value in values):
        raise InputError("a harvest rule must return one total catch, or a dict of one catch for each fleet.")
    catch = jnp.maximum(jnp.stack([jnp.asarray(value, dtype=float).reshape(()) for value in values]), 0.0)
    return ("by_fleet", catch) if isinstance(advice, Mapping) else ("total", catch * shares)


def _remember(seen: Seen, indices: dict[str, Any], catch: dict[str, Any], advice: jax.Array) -> Seen:
    later = jax.tree.map(
        lambda past, new: jnp.append(past[1:], new), (seen.indices, seen.catch), (indices, catch)
    )
    return Seen(seen.year + 1, later[0], later[1], advice)


@program(static_argnums=(0,))
def _close_loop(
    names: tuple[str, ...],
    problem: Problem,
    start: Start,
    noise: Noise,
    shares: jax.Array,
    rule: Any,
    seen: Seen,
) -> Paths:
    parts: Parts = problem.data

    def replicate(start: Start, noise: Noise) -> Paths:
        def year(carried: tuple[Any, Seen], given: tuple[Any, Noise]) -> tuple[tuple[Any, Seen], Paths]:
            state, seen = carried
            kind, target = _advice(rule, seen, parts.fleets, shares)
            state, values, indices = _year(parts, kind, start, state, (target, given[0], *given[1]))
            catch = values.get("fleet_catch", values["catch"].sum(keepdims=True))
            observed = {name: indices[i] for i, name in enumerate(names)}
            following = _remember(seen, observed, dict(zip(parts.fleets, catch, strict=True)), target.sum())
            return (state, following), values | {"advice": target.sum()}

        return jax.lax.scan(year, (start.state, seen), (jnp.arange(len(noise.normal)), noise))[1]

    return jax.vmap(replicate, in_axes=-1, out_axes=-1)(start, noise)


def review(problem: Problem, start: Start, scenarios: list[Scenario], projector: Projector) -> list[str]:
    """Warnings about the rules among some scenarios, given the fit's start."""
    return []


def simulate(
    problem: Problem, start: Start, noise: Noise, scenario: Scenario, projector: Projector, first_year: int
) -> Paths:
    """The paths [Y, S, R] under a rule."""
    seen = first_seen(projector, first_year)
    names = tuple(seen.indices)  # in the model's order, which a compiled program's dict would lose
    return jax.device_get(_close_loop(names, problem, start, noise, scenario.targets, scenario.rule, seen))
