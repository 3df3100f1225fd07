"""The marginal objective f(θ, û) + ½ ln |H| − ½ n ln 2π and its gradient, as one compiled program.

û minimises f, and H is the Hessian there. Nothing in it calls the host, so it can be vectorised.
"""

from collections import OrderedDict
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass
from jax.typing import ArrayLike

from jjm.engine.compiling.program import program
from jjm.engine.definition.bounds import Box
from jjm.engine.definition.priors import HALF_LOG_TWO_PI
from jjm.engine.definition.problem import Named, Problem
from jjm.engine.laplace import joint
from jjm.engine.laplace.blocks import Blocks
from jjm.engine.laplace.newton import Effort, Inner, Lent, find_mode
from jjm.engine.laplace.plan import Plan
from jjm.engine.laplace.sparsity import AGREEMENT

COMPONENT = "laplace"

Summary = tuple[Array, Array, Named, Array]


class Evaluation(NamedTuple):
    x: Array  # [elements], with the random effects at their mode
    objective: Array  # NaN if there is no mode
    gradient: Array  # [elements]; zero for all but the estimated fixed effects
    components: Named  # the joint objective's, and COMPONENT for what the integral adds
    slope: Array  # [elements]: the gradient of ½ ln |H|, with the random effects standing still
    products: Array  # [colours, effects], which hold the Hessian
    lends: Lent  # its `moving` is [effects]: integrated, and not stopped by a bound
    missed: Array  # the Hessian has an entry outside the plan, so the rest is wrong


@register_dataclass
@dataclass(frozen=True)
class StandIn:
    """A problem with its random effects integrated out, which a search takes in place of a `Problem`."""

    problem: Problem
    free: ArrayLike  # [elements]: the estimated fixed effects
    integrated: ArrayLike  # [elements]
    plan: Plan
    leaves: joint.Leaves = field(metadata={"static": True})
    bounded: bool = field(metadata={"static": True})  # whether any random effect has a bound
    integral: bool = field(
        default=True, metadata={"static": True}
    )  # false adds nothing to the joint objective

    @property
    def box(self) -> Box:
        return self.problem.box

    def at(self, x: ArrayLike) -> Evaluation:
        """The random effects in `x` are where the search for their mode starts."""
        return evaluate(self, x, Effort(), None)

    def evaluate(self, x: ArrayLike) -> Summary:
        """The objective, its gradient, its components, and `x` with the mode in it."""
        return _for_a_search(self, jnp.asarray(x))


def _summary(marginal: StandIn, x: Array) -> Summary:
    found = marginal.at(x)
    return jnp.where(found.missed, jnp.nan, found.objective), found.gradient, found.components, found.x


_for_a_search = jax.custom_batching.custom_vmap(_summary)


@_for_a_search.def_vmap
def _over_lanes(_: int, batched: object, *arguments: object) -> tuple[Summary, object]:
    """A CPU takes the lanes in turn. The colours fill its vectors already, and no inner search waits.

    A lane whose search has ended gives NaN for `x`, and then costs nothing.
    """
    leaves, tree = jax.tree.flatten(arguments)
    differs = jax.tree.leaves(batched)

    def whole(lane: list[Array]) -> tuple[StandIn, Array]:
        own = iter(lane)
        parts = [next(own) if varies else leaf for leaf, varies in zip(leaves, differs, strict=True)]
        return jax.tree.unflatten(tree, parts)

    def one(lane: list[Array]) -> Summary:
        return _summary(*whole(lane))

    def unless_idle(lane: list[Array]) -> Summary:
        blank = jax.tree.map(lambda each: jnp.full(each.shape, jnp.nan), jax.eval_shape(one, lane))
        return jax.lax.cond(jnp.isnan(whole(lane)[1][0]), lambda _: blank, one, lane)

    lanes = [leaf for leaf, varies in zip(leaves, differs, strict=True) if varies]
    result = jax.lax.platform_dependent(lanes, cpu=partial(jax.lax.map, unless_idle), default=jax.vmap(one))
    return result, jax.tree.map(lambda _: True, result)


@program(one_thread=True)
def evaluate(marginal: StandIn, x: Array, effort: Effort, lent: Lent | None) -> Evaluation:
    """With no Hessians allowed, `x` is taken to hold the mode, and the gradient is that of ½ ln |H| alone.

    That gradient is the trace of H⁻¹ times the slope of H, which needs H⁻¹ only where H has entries.
    """
    problem, plan, leaves = marginal.problem, marginal.plan, marginal.leaves
    layout = problem.structure.layout

    def effects(vector: ArrayLike) -> Array:
        return joint.effects_of(layout, leaves, jnp.asarray(vector))

    integrated = effects(marginal.integrated)
    vectors = jnp.where(integrated[None], jnp.vstack([plan.seeds(), plan.probe]), 0.0)
    inner = _inner(marginal, x, integrated, vectors)
    u, found = find_mode(inner, effects(x), effort, lent)
    x = joint.with_effects(layout, leaves, x, u)

    def first_order(x: Array) -> tuple[tuple[Array, Array], Named]:
        value, gradient, components = joint.value_and_gradient(leaves, problem, x, effects(x))
        return (value, jnp.where(integrated, gradient, 0.0)), components

    def second_order(x: Array) -> Array:
        return jnp.where(integrated[None], joint.products(leaves, problem, x, effects(x), vectors), 0.0)

    first, pull_first, components = jax.vjp(first_order, x, has_aux=True)
    value, residual = first
    products, pull_second = jax.vjp(second_order, x)
    hessian = plan.matrix(products[:-1]).keeping(plan.to_slots(integrated))
    factor, moving = hessian.factor(), inner.moving(u, residual)
    moving_factor = hessian.keeping(plan.to_slots(moving)).factor() if marginal.bounded else factor

    if marginal.integral:
        (direct,) = pull_second(jnp.pad(plan.weights(factor.inverse()) / 2, ((0, 1), (0, 0))))
        correction = factor.log_determinant / 2 - integrated.sum() * HALF_LOG_TWO_PI
    else:
        direct, correction = jnp.zeros_like(x), 0 * factor.log_determinant  # NaN at a saddle
    share = jnp.where(effort.hessians == 0, 0.0, 1.0)
    back = inner.solve(moving_factor, moving, effects(direct) + share * residual)
    (through_mode,) = pull_first((share, -back))
    correction -= back @ residual  # takes out what is left of the mode's error, to first order
    return Evaluation(
        x=x,
        objective=jnp.where(found, value + correction, jnp.nan),
        gradient=jnp.where(marginal.free, direct + through_mode, 0.0),
        components=OrderedDict(components, **{COMPONENT: correction}),
        slope=direct,
        products=products[:-1],
        lends=Lent(moving_factor, moving),
        missed=_missed(hessian, plan.to_slots(vectors[-1]), plan.to_slots(products[-1])),
    )


def _inner(marginal: StandIn, x: Array, integrated: Array, vectors: Array) -> Inner:
    problem, leaves = marginal.problem, marginal.leaves
    u, lower, upper = (
        joint.effects_of(problem.structure.layout, leaves, each)
        for each in (x, problem.box.lower, problem.box.upper)
    )

    def first_order(u: Array) -> tuple[Array, Array]:
        return joint.value_and_gradient(leaves, problem, x, u)[:2]

    def second_order(u: Array) -> Array:
        return joint.products(leaves, problem, x, u, vectors)[:-1]

    first = joint.staged(first_order, u, (u[0], u))
    second = joint.staged(second_order, u, vectors[:-1])
    return Inner(first, second, marginal.plan, integrated, lower, upper)


def _missed(hessian: Blocks, probe: Array, product: Array) -> Array:
    """An entry outside the pattern shows in the product with a random vector."""
    scale = Blocks(*map(jnp.abs, hessian)).times(jnp.abs(probe))
    return jnp.any(jnp.abs(hessian.times(probe) - product) > 10 * AGREEMENT * scale)
