"""The objective at many points at once, and the dips among them."""

import jax
import numpy as np

from jjm.engine.curvature import in_blocks
from jjm.engine.problem import Problem
from jjm.engine.program import program

POINTS = 64  # per call


@program(once=True)
def _objectives(problem: Problem, points: jax.Array) -> jax.Array:
    return jax.vmap(problem.objective)(points)


def objectives(problem: Problem, grid: np.ndarray) -> np.ndarray:
    """The objective [lines, points] on a grid [lines, points, elements]."""
    points = grid.reshape(-1, grid.shape[-1])
    values = in_blocks(lambda at: _objectives(problem, points[at]), np.arange(len(points)), POINTS)
    return values.reshape(grid.shape[:-1])


def dips(values: np.ndarray) -> list[tuple[int, ...]]:
    """The cells that are lower than their neighbours along a line, the lowest first."""
    padded = np.pad(
        np.nan_to_num(values, nan=np.inf, posinf=np.inf), [(0, 0), (1, 1)], constant_values=np.inf
    )
    middle = padded[:, 1:-1]
    cells = np.argwhere((middle < padded[:, :-2]) & (middle <= padded[:, 2:]))
    return sorted(map(tuple, cells), key=lambda cell: middle[cell])
