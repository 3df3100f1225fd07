"""Looking for descent by evaluating the objective, where derivatives cannot be trusted."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from jjm.engine.definition.layout import Indices, Vector
from jjm.engine.optimising.lbfgs import Point

Evaluate = Callable[[Vector], Point]  # clips to the bounds

NOISE = 1e-10  # a relative change of the objective that counts as none
STEPS = 10.0 ** -np.arange(2, 10)  # as shares of each parameter's size
MOST_ELEMENTS = 300  # probing costs evaluations in proportion


class Probe(NamedTuple):
    lower: Point | None  # a better point, if one was found
    walled: bool  # the objective is not finite right beside the point
    level: Indices  # elements that can move one way or the other at no cost


def noise(point: Point) -> float:
    return NOISE * max(1.0, abs(float(point.objective)))


def best_along(evaluate: Evaluate, point: Point, steps: Iterable[Vector]) -> Point | None:
    """The lowest of the points at these steps, if it is clearly lower."""
    trials = (evaluate(point.x + step) for step in steps)
    lower = [trial for trial in trials if trial.objective < point.objective - noise(point)]
    return min(lower, key=lambda trial: trial.objective, default=None)


def probe(evaluate: Evaluate, point: Point, free: Indices, held: Indices) -> Probe:
    """Try both sides of every element, then the way along any crease that runs between the axes.

    That way is minus the shortest vector in the hull of nearby gradients (Burke, Lewis and Overton 2005).
    `held` are the elements on a bound.
    """
    size = np.zeros(point.x.size)
    size[free] = np.where(np.abs(point.x[free]) > 1e-6, np.abs(point.x[free]), 1.0)
    best, walled, level = point, False, []
    for i in free:
        for sign in (1.0, -1.0):
            way = sign * size * (np.arange(size.size) == i)
            trials = [evaluate(point.x + step * way) for step in STEPS[::2]]
            best = min([best, *(t for t in trials if np.isfinite(t.objective))], key=lambda t: t.objective)
            walled |= not np.isfinite(trials[-1].objective)
            if i not in held and abs(trials[0].objective - point.objective) <= noise(point):
                level.append(i)
    lower = best if best.objective < point.objective - noise(point) else None
    size[held] = 0.0
    generator = np.random.default_rng(0)
    for radius in (1e-4, 1e-6, 1e-8):
        if lower is None and free.size > 1:
            offsets = radius * size * generator.uniform(-1, 1, (2 * free.size + 4, size.size))
            gradients = np.array([point.gradient, *(evaluate(point.x + o).gradient for o in offsets)]) * size
            way = -_shortest_in_hull(gradients[np.isfinite(gradients).all(axis=1)])
            if way.any():
                lower = best_along(evaluate, point, STEPS[:, None] * size * way / np.abs(way).max())
    return Probe(lower, walled, np.unique(level).astype(int))


def _shortest_in_hull(vectors: np.ndarray) -> Vector:
    from scipy.optimize import nnls

    unit = np.abs(vectors).max(initial=1e-300)
    system = np.vstack([vectors.T / unit, np.ones(len(vectors))])
    weights = nnls(system, np.eye(len(system))[-1], maxiter=50 * len(vectors))[0]
    return weights @ vectors / weights.sum()
