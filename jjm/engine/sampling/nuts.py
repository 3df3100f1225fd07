"""NUTS transitions as one compiled program. NumPyro builds the trees and tunes the step size.

The metric, the data and the step size are arguments, so that adapting the first, or changing a prior's
settings, compiles nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jjm.engine.compiling.program import program
from jjm.engine.sampling.leapfrog import Phase, divided_step
from jjm.engine.sampling.target import Target

BLOCK = 25  # transitions a call: between calls Python can report progress and take an interrupt
JITTER = 0.2  # of the step size, so that no path length resonates with a nearly normal posterior
DAMPING = 0.1  # of dual averaging: twice the usual, as it starts near the answer and has few draws


class State(NamedTuple):
    z: Any  # [free]
    potential: Any
    gradient: Any  # [free]
    tuning: Any  # of dual averaging; its first entry is the log step size


class Settings(NamedTuple):
    count: Any  # transitions to make, at most BLOCK
    adapt: Any  # whether to tune the step size
    target_accept: Any
    depth: Any  # of a tree, at most the program's `max_depth`


@program(static_argnums=(0,), one_thread=True)
def advance(
    max_depth: int, target: Target, state: State, settings: Settings, key: jax.Array
) -> tuple[State, dict[str, Any]]:
    """The state after some transitions, and a record of each, [BLOCK, ...]. `key` is two 32-bit integers."""
    from numpyro.infer.hmc_util import build_tree, dual_averaging, euclidean_kinetic_energy

    size, tune = state.z.size, dual_averaging(gamma=DAMPING)[1]

    # NumPyro never looks inside a gradient, so each end of the path carries its tally there: gradients
    # evaluated, steps divided, and whether the last step was irreversible.
    def integrate(step_size: jax.Array, _: Any, point: Any) -> tuple[Any, ...]:
        z, momentum, _, (potential, gradient, tally) = point
        step = divided_step(target.potential, Phase(z, momentum, potential, gradient), step_size)
        tally += jnp.stack([step.gradients, step.halvings > 0, ~step.reversible])
        z, momentum, potential, gradient = step.end
        return z, momentum, jnp.where(step.reversible, potential, jnp.inf), (potential, gradient, tally)

    def transition(i: jax.Array, carried: tuple[State, dict[str, Any]]) -> tuple[State, dict[str, Any]]:
        state, records = carried
        step_size = jnp.exp(state.tuning[0]) * jitters[i]
        start = (state.z, momenta[i], state.potential, (state.potential, state.gradient, jnp.zeros(3, int)))
        tree = build_tree(
            integrate,
            euclidean_kinetic_energy,
            start,
            jnp.ones(size),
            step_size,
            keys[i],
            1000.0,
            (settings.depth, max_depth),
        )
        gradients, divided, stopped = tree.z_left_grad[2] + tree.z_right_grad[2]
        accepted = tree.sum_accept_probs / tree.num_proposals
        # Dividing keeps acceptance high at any step size, so in tuning a divided step counts as refused.
        tuned = tune(settings.target_accept - accepted * (1 - divided / tree.num_proposals), state.tuning)
        tuning = jax.tree.map(lambda new, old: jnp.where(settings.adapt, new, old), tuned, state.tuning)
        potential, gradient = tree.z_proposal_grad[:2]
        state = State(tree.z_proposal, potential, gradient, tuning)
        edge = jnp.where(tree.z_left_grad[0] > tree.z_right_grad[0], tree.z_left, tree.z_right)
        (values, edge), (log_jacobian, _) = jax.lax.map(target.values, jnp.stack([state.z, edge]))
        record = {
            "values": values,
            "edge": edge,  # the path's less likely end, which is where any divergence happened
            "z": state.z,
            "gradient": state.gradient,
            "lp": -state.potential - log_jacobian,
            "energy": tree.z_proposal_energy,
            "diverging": tree.diverging & (stopped == 0),
            "n_steps": gradients,
            "divided_steps": divided,
            "irreversible": stopped > 0,
            "tree_depth": tree.depth,
            "step_size": step_size,
            "acceptance_rate": accepted,
        }
        return state, {name: records[name].at[i].set(record[name]) for name in records}

    keys = jax.random.split(jax.random.wrap_key_data(key, impl="threefry2x32"), BLOCK + 2)
    momenta = jax.random.normal(keys[-1], (BLOCK, size))
    jitters = jax.random.uniform(keys[-2], (BLOCK,), minval=1 - JITTER, maxval=1 + JITTER)
    records = {name: jnp.zeros((BLOCK, size)) for name in ("values", "edge", "z", "gradient")}
    records |= {name: jnp.zeros(BLOCK) for name in ("lp", "energy", "step_size", "acceptance_rate")}
    records |= {name: jnp.zeros(BLOCK, int) for name in ("n_steps", "divided_steps", "tree_depth")}
    records |= {name: jnp.zeros(BLOCK, bool) for name in ("diverging", "irreversible")}
    return jax.lax.fori_loop(0, settings.count, transition, (state, records))


@program(once=True)
def evaluate(target: Target, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The potential and its gradient."""
    return target.potential(z)
