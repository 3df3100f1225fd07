"""The objective along a line of stock sizes, and the dips in it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jjm.engine import Distribution, Model
from jjm.engine.compiling.program import program
from jjm.engine.definition.layout import Vector
from jjm.engine.definition.observations import weighted_loss
from jjm.engine.definition.problem import Problem
from jjm.engine.optimising.curvature import Matrix, in_blocks

POINTS = 16  # per call: few, as a round of halving seldom adds more
RESOLUTION = 0.05  # how much more than ln B0 the log of a predicted index may change in one step
ROUNDS = 10  # of halving: a stock that barely survived its catches lies in a very narrow dip
HOPELESS = 1e3  # a step whose ends are both this far above the lowest objective is not halved
MOST_ADDED = 256  # in one round


class Line(NamedTuple):
    points: Matrix  # [points, elements]
    objective: Vector
    predicted: Matrix  # [points, rows]: the log of each index that counts


@program(once=True)
def _evaluate(problem: Problem, points: jax.Array) -> jax.Array:
    """[points, 1 + rows]: the objective, then the predicted indices."""

    def at(x: jax.Array) -> jax.Array:
        terms, data = problem.terms(x), problem.data
        losses = (weighted_loss(t, data) if isinstance(t, Distribution) else t for t in terms.values())
        return jnp.append(sum(map(jnp.sum, losses)) - problem.log_prior(x), terms["index"].expected)

    return jax.vmap(at)(points)


def _counting(model: Model) -> Any:
    value, weight = model.observed("index")
    return (weight > 0) & (value > 0)


def _line(model: Model, points: Matrix) -> Line:
    values = in_blocks(lambda at: _evaluate(model.problem, points[at]), np.arange(len(points)), POINTS)
    predicted = np.log(np.clip(np.nan_to_num(values[:, 1:]), 1e-300, None))[:, _counting(model)]
    return Line(points, np.nan_to_num(values[:, 0], nan=np.inf, posinf=np.inf), predicted)


def _with_best_q(model: Model, points: Matrix) -> Line:
    """An estimated q follows the size of the stock: held at its start, it would hide every dip but one."""
    line, rows, counts = _line(model, points), model.data["rows"], _counting(model)
    at = np.ravel(model.layout.positions.get("log_q", np.zeros(0, int)))
    if not model.free[at].any():
        return line
    member = (rows.member.T @ rows.log_q)[counts] * model.free[at]  # [rows, elements of log_q]
    misfit = np.log(model.observed("index").value[counts]) - line.predicted
    moved = points.copy()
    moved[:, at] += misfit @ member / np.maximum(member.sum(axis=0), 1)
    other = _line(model, np.where(model.free, np.clip(moved, model.lower, model.upper), points))
    better = other.objective <= line.objective  # as it may not be, where q has a prior
    points = np.where(better[:, None], other.points, points)
    return Line(points, np.minimum(other.objective, line.objective), other.predicted)


def scan(model: Model, x: Vector, at: Any, sizes: Vector) -> Line:
    """Vary one element of `x`. Each round halves the steps over which the predicted indices change fast."""

    def along(sizes: Vector) -> Line:
        points = np.tile(x, (sizes.size, 1))
        points[:, at] = sizes
        return _with_best_q(model, points)

    line = along(sizes)
    for _ in range(ROUNDS):
        change = np.abs(np.diff(line.predicted, axis=0)).max(axis=1, initial=0) - np.diff(line.points[:, at])
        lower_end = np.minimum(line.objective[:-1], line.objective[1:])
        steps = np.flatnonzero((change > RESOLUTION) & (lower_end < line.objective.min() + HOPELESS))
        if not steps.size:
            break
        steps = steps[np.argsort(lower_end[steps])[:MOST_ADDED]]
        more = along((line.points[steps, at] + line.points[steps + 1, at]) / 2)
        line = Line(*(np.insert(old, steps + 1, new, axis=0) for old, new in zip(line, more, strict=True)))
    return line


def dips(lines: list[Line]) -> list[Vector]:
    """The points that are lower than their neighbours along a line, the lowest first."""
    found: list[tuple[float, Vector]] = []
    for points, objective, _ in lines:
        padded = np.pad(objective, 1, constant_values=np.inf)
        low = (objective < padded[:-2]) & (objective <= padded[2:])
        found += zip(objective[low], points[low], strict=True)
    return [point for _, point in sorted(found, key=lambda dip: dip[0])]
