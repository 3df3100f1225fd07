"""The compiled programs. Each runs one scenario, so more scenarios of a kind compile nothing.

R counts the replicates, Y the projected years, S the stocks and F the fleets.
"""

from collections import OrderedDict
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jjm.analysis.bmsy import Bmsy
from jjm.analysis.projection.draws import Spread
from jjm.analysis.projection.scenarios import Interim, Scenario
from jjm.engine import Model
from jjm.engine.compiling.program import program
from jjm.engine.compiling.runtime import on_all_cores
from jjm.engine.definition.layout import Vector
from jjm.engine.definition.problem import Problem
from jjm.engine.optimising.curvature import Matrix
from jjm.engine.results import delta
from jjm.errors import InputError
from jjm.models.projection import Kind, Projector, Start, Year

Paths = dict[str, Any]  # by quantity: [Y, S, ...], or [Y, F, ...] for "fleet_catch"

BLOCK = 64  # parameter vectors, or directions of the delta method, in one call
MET = 1e-7  # a catch within this share of its target is no shortfall


class Parts(NamedTuple):
    """A projector as the data of a `Problem`, which tells arrays from settings."""

    begin: Any
    step: Any
    data: Any
    members: Any  # [S, F]: one-hot
    fleets: tuple[str, ...]
    measure: str
    bmsy: Any  # [S]: the user's own, or NaN
    dynamic: bool = False  # whether Bmsy follows the never-fished stock


class Noise(NamedTuple):
    normal: Any  # [Y, normals, ...]
    uniform: Any  # [Y, uniforms, ...]


class Margins(NamedTuple):
    """What the delta method's probabilities need, each [Y, S]."""

    stock_variance: Any  # of the stock over Bmsy; only a dynamic Bmsy counts as uncertain
    covariance: Any  # of that with F over Fmsy
    blim_variance: Any  # of the stock less Blim


def problem_of(model: Model, projector: Projector, bmsy: Bmsy | None) -> Problem:
    count, (basis, given) = len(projector.stocks), bmsy or Bmsy()
    parts = Parts(
        projector.begin,
        projector.step,
        projector.data,
        np.eye(count)[:, np.asarray(projector.fleet_stock, dtype=int)],
        tuple(projector.fleets),
        projector.measure,
        np.full(count, np.nan) if given is None else given,
        basis == "dynamic",
    )
    return jax.device_put(model.replace(data=parts).problem)


@program(once=True)
def start_at(problem: Problem, x: jax.Array) -> Start:
    """The model's start, with the Bmsy that was asked for. It keeps `bmsy_share` only for a dynamic one."""
    parts: Parts = problem.data
    start = parts.begin(problem.structure.layout.unflatten(x), parts.data)
    start, own = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), start), jnp.isnan(parts.bmsy)
    share = start.bmsy / start.b0 if start.bmsy_share is None else start.bmsy_share
    start = start._replace(
        bmsy=jnp.where(own, start.bmsy, parts.bmsy),
        has_bmsy=jnp.where(own, start.has_bmsy, 1.0),
        bmsy_share=share if parts.dynamic else None,
    )
    by_stock = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, own.shape), tuple(start[2:]))
    return Start(start.fixed, start.state, *by_stock)


@program()
def _starts(problem: Problem, draws: jax.Array) -> Start:
    return jax.vmap(lambda x: start_at(problem, x), out_axes=-1)(draws)


def starts(problem: Problem, draws: Matrix) -> Start:
    """The start of each replicate, along the last axis of every leaf."""
    padded = np.resize(draws, (-(-len(draws) // BLOCK), BLOCK, draws.shape[1]))
    blocks = on_all_cores(lambda block: jax.device_get(_starts(problem, block)), padded)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1)[..., : len(draws)], *blocks)


def _status(values: Paths, start: Start, measure: str) -> Paths:
    """The stock and its F against the reference points that the model has."""
    unfished, status = values.get(f"{measure}_unfished"), {}
    if start.bmsy_share is not None:
        if unfished is None:
            cause = f"a dynamic Bmsy takes a projection of {measure}_unfished, which this model lacks."
            raise InputError(cause, place="bmsy")
        status["bmsy"] = start.bmsy_share * unfished
    status[f"{measure}_over_bmsy"] = values[measure] / status.get("bmsy", start.bmsy)
    if start.fmsy is not None:
        status["f_over_fmsy"] = values["f"] / jnp.where(start.fmsy > 0, start.fmsy, 1.0)
    if start.lowest_ratio is not None and unfished is not None:
        status["blim"] = start.lowest_ratio * unfished
    return status


def one_year(
    parts: Parts, kind: Kind, start: Start, state: Any, year: tuple[Any, ...], interim: Interim | None = None
) -> tuple[Any, Paths, Any]:
    """One year of one replicate: the next state, what is reported, and the indices.

    `year` holds the fields of a `Year` but its kind. An `interim` takes their place in the first year.
    """
    target, elapsed, *noise = year
    if interim is not None:
        return jax.lax.cond(
            elapsed == 0,
            lambda: one_year(parts, interim.kind, start, state, (interim.target, elapsed, *noise)),
            lambda: one_year(parts, kind, start, state, year),
        )
    state, (series, catch, indices, _) = parts.step(start.fixed, state, Year(kind, *year), parts.data)

    def by_stock(by_fleet: jax.Array) -> jax.Array:
        return jnp.sum(parts.members * by_fleet[None], axis=1)

    values = OrderedDict((name, jnp.reshape(value, start.b0.shape)) for name, value in series.items())
    # A model in which one fleet fishes several stocks divides these between them itself.
    own = {name: values.pop(name) for name in ("catch", "shortfall") if name in values}
    values.update(_status(values, start, parts.measure))
    values["catch"], values["shortfall"] = by_stock(catch), jnp.zeros_like(start.b0)
    if kind in ("total", "by_fleet"):
        asked, taken = (by_stock(target), values["catch"]) if kind == "total" else (target, catch)
        short = jnp.where(taken >= (1 - MET) * asked, 0.0, asked - jnp.nan_to_num(taken))
        values["shortfall"] = short if kind == "total" else by_stock(short)
    values.update(own)
    if len(parts.fleets) > 1:
        values["fleet_catch"] = catch
    return state, values, indices


@program(static_argnums=(0,))
def _simulate(
    kind: Kind, problem: Problem, start: Start, noise: Noise, targets: jax.Array, interim: Interim | None
) -> Paths:
    def year(state: Any, given: tuple[Any, ...]) -> tuple[Any, Paths]:
        def one(start: Start, state: Any, noise: Noise) -> tuple[Any, Paths]:
            return one_year(problem.data, kind, start, state, (*given[:2], *noise), interim)[:2]

        return jax.vmap(one, in_axes=-1, out_axes=-1)(start, state, given[2])

    return jax.lax.scan(year, start.state, (targets, jnp.arange(len(targets)), noise))[1]


def simulate(problem: Problem, start: Start, noise: Noise, scenario: Scenario) -> Paths:
    """The paths [Y, S, R] of a scenario that has no rule."""
    return jax.device_get(_simulate(scenario.kind, problem, start, noise, scenario.targets, scenario.interim))


@program(static_argnums=(0,), once=True)
def _linearised(
    kind: Kind,
    problem: Problem,
    start: Start,
    noise: Noise,
    targets: jax.Array,
    interim: Interim | None,
    directions: jax.Array,
) -> tuple[Paths, tuple[Paths, Margins]]:
    """A path, and sums of products of its slopes along directions in the start and the deviates."""
    parts: Parts = problem.data
    centre, restore = ravel_pytree((start, noise.normal))

    def path(flat: jax.Array) -> Paths:
        start, normal = restore(flat)
        given = (targets, jnp.arange(len(targets)), normal, noise.uniform)
        return jax.lax.scan(
            lambda s, year: one_year(parts, kind, start, s, year, interim)[:2], start.state, given
        )[1]

    values, slopes = jax.vmap(lambda d: jax.jvp(path, (centre,), (d,)), out_axes=(None, -1))(directions)
    stock = slopes[parts.measure]
    ratio = slopes[f"{parts.measure}_over_bmsy"] if parts.dynamic else stock / start.bmsy[None, :, None]
    margins = Margins(
        ratio**2, ratio * slopes.get("f_over_fmsy", 0.0), (stock - slopes.get("blim", 0.0)) ** 2
    )
    squares = jax.tree.map(jnp.square, slopes)
    return values, jax.tree.map(lambda each: jnp.sum(each, axis=-1), (squares, margins))


def start_directions(problem: Problem, x: Vector, start: Start, spread: Spread | None) -> Matrix:
    """Independent directions [count, values of the start], each of one standard error."""
    if spread is None:
        return np.zeros((0, sum(np.size(leaf) for leaf in jax.tree.leaves(start))))
    directions = (delta.jacobian(start_at, problem, x, spread.positions, values=start) @ spread.factor).T
    # The start has far fewer values than a large model has parameters.
    return (
        np.asarray(np.linalg.qr(directions, mode="r"))
        if len(directions) > directions.shape[1]
        else directions
    )


def delta_method(
    problem: Problem, start: Start, directions: Matrix, noise: Noise, scenario: Scenario
) -> tuple[Paths, Paths, Margins]:
    """The path [Y, S] with no random deviations, and its errors from those and from the parameters."""
    (count, size), deviates = directions.shape, noise.normal.size
    variances = []
    for first in range(0, max(count + deviates, 1), BLOCK):
        block = np.hstack([np.zeros((BLOCK, size)), np.eye(BLOCK, deviates, first - count)])
        block[: len(directions[first : first + BLOCK]), :size] = directions[first : first + BLOCK]
        values, variance = jax.device_get(
            _linearised(scenario.kind, problem, start, noise, scenario.targets, scenario.interim, block)
        )
        variances.append(variance)
    variance, margins = jax.tree.map(lambda *parts: sum(parts), *variances)
    return values, jax.tree.map(np.sqrt, variance), margins
