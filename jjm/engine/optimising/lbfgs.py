"""Preconditioned L-BFGS as one compiled loop, which also runs under `vmap`.

Optax supplies the direction. The line search is the weak Wolfe bisection of Lewis and Overton (2013), which
also makes headway on kinks, with Hager and Zhang's (2005) slope test once rounding hides the descent. It is
folded into the main loop, one evaluation a turn, where Optax's own would nest a loop: the program then holds
a single copy of the objective, and in a batch no cell waits for another's line search.
"""

from collections import OrderedDict
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jjm.engine.compiling.program import program
from jjm.engine.definition.bounds import NUDGE, Box
from jjm.engine.definition.problem import Named, Problem, value_and_gradient

MEMORY = 12
PANEL = 256
SUFFICIENT_DECREASE = 1e-4
CURVATURE = 0.9
ROUNDING = 1e-13  # relative changes of the objective below this are noise
PATIENCE = 25  # trials after which any decrease will do
MOST_TRIALS = 50
_HISTORY = ("diff_params_memory", "diff_updates_memory", "weights_memory")  # fields of Optax's state


def panels_of(matrix: np.ndarray) -> tuple[np.ndarray, ...]:
    """An upper triangular matrix as rows from the diagonal on, which halves a product's work."""
    return tuple(np.ascontiguousarray(matrix[i : i + PANEL, i:]) for i in range(0, len(matrix), PANEL))


def panel_product(panels: tuple[jax.Array, ...], vector: jax.Array, axis: int) -> jax.Array:
    """A vector's product along one axis of a matrix that is held as rows from the diagonal on."""
    vector, parts = vector.astype(panels[0].dtype), []
    for panel in panels:
        begin = vector.size - panel.shape[1]
        own = vector[begin:] if axis else vector[begin : begin + len(panel)]
        part = jnp.tensordot(own, panel, (0, axis), precision="highest")
        parts.append(part if axis else jnp.pad(part, (begin, 0)))
    return jnp.asarray(jnp.concatenate(parts) if axis else sum(parts[1:], parts[0]), dtype=float)


class Whitener(NamedTuple):
    """The linear map `scale * (matrix @ z)` from search coordinates, in which the Hessian is near identity.

    It only shapes the search direction, so a large matrix can be single precision, which halves its cost.
    """

    scale: Any  # [elements]; 0 holds an element still
    matrix: Any  # [elements, elements], or a tuple of panels
    dense: Any  # false skips the matrix
    positions: Any = None  # the elements that the matrix is over, if it is not over all
    correction: Any = None  # orthonormal directions of z [rank, elements], and the share by which each grows

    @staticmethod
    def precision(size: int) -> type:
        return np.float32 if size > 256 else np.float64

    @classmethod
    def diagonal(cls, scale: Any) -> "Whitener":
        size = len(scale)
        return cls(scale, jax.device_put(np.zeros((size, size), cls.precision(size))), np.False_)

    def in_panels(self) -> "Whitener":
        return self._replace(matrix=panels_of(np.asarray(self.matrix)))

    def _times(self, vector: jax.Array, axis: int) -> jax.Array:
        def product(vector: jax.Array) -> jax.Array:
            panels = self.matrix if isinstance(self.matrix, tuple) else (self.matrix,)
            return panel_product(panels, vector, axis)

        if self.positions is not None:
            return jnp.zeros_like(vector).at[self.positions].set(product(vector[self.positions]))
        return jax.lax.cond(self.dense, product, lambda vector: vector, vector)

    def _corrected(self, z: jax.Array) -> jax.Array:
        if self.correction is None:
            return z
        directions, gains = self.correction
        along = jnp.dot(directions, z.astype(directions.dtype), precision="highest")
        return z + jnp.dot(gains * along, directions, precision="highest")

    def step(self, z: jax.Array) -> jax.Array:
        return self.scale * self._times(self._corrected(z), 1)

    def gradient(self, gradient: jax.Array) -> jax.Array:
        return self._corrected(self._times(self.scale * gradient, 0))


class Point(NamedTuple):
    """Where a search ended."""

    x: Any  # [elements]
    objective: Any  # NaN or infinite if the start was
    gradient: Any  # [elements], on the user's scale
    components: Any  # by name; stacked in one array inside the loop, as each leaf there costs a kernel
    max_gradient: Any  # over the elements that may move, less what only pushes against a bound
    evaluations: Any
    converged: Any  # both the gradient and the whitened gradient are below the tolerance


class _Search(NamedTuple):
    u: jax.Array  # unbounded coordinates of the accepted point
    z: jax.Array  # its whitened coordinates
    memory: Any
    step_z: jax.Array
    step_u: jax.Array
    slope: Any


class _State(NamedTuple):
    point: Point
    search: _Search
    length: jax.Array  # of the next trial, between `short` and `long`
    short: jax.Array
    long: jax.Array
    trials: jax.Array


class Marginalised(Protocol):
    """Stands in for a `Problem` whose random effects are integrated out. It is a dataclass and a pytree."""

    @property
    def problem(self) -> Problem: ...
    @property
    def free(self) -> ArrayLike: ...  # the estimated fixed effects
    @property
    def box(self) -> Box: ...

    def evaluate(self, x: jax.Array) -> tuple[jax.Array, jax.Array, Named, jax.Array]:
        """As `value_and_gradient`, and `x` with its random effects moved to their mode."""
        ...


Objective = Problem | Marginalised


def _evaluate(problem: Objective, x: jax.Array) -> tuple[jax.Array, jax.Array, Named, jax.Array]:
    if not isinstance(problem, Problem):
        return problem.evaluate(x)
    value, gradient, components = value_and_gradient(problem, x)
    return value, gradient, components, x


def _choose(condition: jax.Array, new: Any, old: Any) -> Any:
    # Not `lax.cond`: under `vmap` that would copy the whitener for every cell.
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), new, old)


@program()
def minimise(
    problem: Objective,
    start: jax.Array,
    whitener: Whitener,
    tolerance: Any,
    budget: Any,
    axis: str | None = None,
) -> Point:
    """Search from `start` for at most `budget` evaluations. A budget of 1 evaluates the start.

    Under `vmap`, name its `axis`. The searches then turn together, and one that has ended refuses every
    trial. Left to itself, `vmap` would copy each one's whole history at every turn to the same end.
    """
    import optax  # slow to import, and a saved program does not need it

    box, moving = problem.box, problem.free & (whitener.scale != 0)
    whitener = whitener._replace(scale=jnp.where(moving, whitener.scale, 0.0))
    lbfgs = optax.scale_by_lbfgs(MEMORY)

    def turn(state: _State) -> _State:
        old, search, length = state.point, state.search, state.length
        first, active = old.evaluations == 0, True if axis is None else going(state)
        u = search.u + length * search.step_u
        folded, fold_slope = box.fold(u)
        x, rounding = jnp.where(moving & (budget > 1), folded, old.x), ROUNDING * jnp.abs(old.objective)
        if not isinstance(problem, Problem):
            # A marginal objective is a small difference of long sums, and it skips a lane that is NaN.
            x, rounding = jnp.where(active, x, jnp.nan), 10 * jnp.maximum(rounding, ROUNDING * x.size)
        value, gradient, components, x = _evaluate(problem, x)
        gradient_u = jnp.where(moving, gradient * fold_slope, 0.0)
        slope = gradient_u @ search.step_u

        finite = jnp.isfinite(value) & jnp.isfinite(slope)
        rise = value - old.objective
        level = (rise <= rounding) & (slope <= -0.8 * search.slope)
        falls = finite & ((rise <= SUFFICIENT_DECREASE * length * search.slope) | level)
        accept = first | (active & falls & ((slope >= CURVATURE * search.slope) | (state.trials >= PATIENCE)))

        z, gradient_z = search.z + length * search.step_z, whitener.gradient(gradient_u)
        ascent, memory = lbfgs.update(gradient_z, search.memory, z)
        onward = _Search(u, z, memory, -ascent, whitener.step(-ascent), -gradient_z @ ascent)
        largest = jnp.max(jnp.abs(jnp.where(moving, box.project(x, gradient), 0.0)))
        converged = finite & (largest < tolerance) & (gradient_z @ gradient_z < tolerance**2)
        parts = jnp.stack(list(components.values()))
        new = Point(x, value, gradient, parts, largest, old.evaluations, converged)

        short, long = jnp.where(falls, length, state.short), jnp.where(falls, state.long, length)
        parabola = -0.5 * search.slope * length / (rise - search.slope * length)
        back = length * jnp.where(finite, jnp.clip(parabola, 0.1, 0.5), 0.1)
        retry = jnp.where(jnp.isinf(long), 4 * length, jnp.where(short > 0, (short + long) / 2, back))
        # A rejected trial's entry in the history is overwritten by the next, so the history need not be kept.
        history = {name: getattr(memory, name) for name in _HISTORY}
        search = search._replace(memory=search.memory._replace(**history))
        result = _choose(
            accept,
            _State(new, onward, *_FRESH),
            _State(old, search, retry, short, long, state.trials + 1),
        )
        return result._replace(point=result.point._replace(evaluations=old.evaluations + active))

    def going(state: _State) -> jax.Array:
        point = state.point
        alive = jnp.isfinite(point.objective) & (state.search.slope < 0) & (state.trials < MOST_TRIALS)
        return (point.evaluations < budget) & ((point.evaluations == 0) | (alive & ~point.converged))

    def any_going(state: _State) -> jax.Array:
        return going(state) if axis is None else jax.lax.psum(going(state).astype(int), axis) > 0

    zero, nothing = jnp.zeros_like(start), np.float64(0.0)
    names = jax.eval_shape(_evaluate, problem, start)[2]
    point = Point(start, nothing, zero, np.zeros(len(names)), nothing, np.int64(0), np.False_)
    u = jnp.where(moving, box.unfold(start, NUDGE), start)
    search = _Search(u, zero, lbfgs.init(zero), zero, zero, nothing)
    point = jax.lax.while_loop(any_going, turn, _State(point, search, *_FRESH)).point
    return point._replace(components=OrderedDict(zip(names, jnp.unstack(point.components), strict=True)))


_FRESH: Any = (np.float64(1.0), np.float64(0.0), np.float64(np.inf), np.int64(0))
