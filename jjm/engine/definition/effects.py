"""Declared densities of random effects: what they add to the objective, and fresh draws from them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jjm.engine.definition.layout import Indices, Layout
from jjm.engine.definition.observations import Distribution, Restricted, for_data, spreads
from jjm.errors import InputError, suggest

SETTLED = 1e-12  # the relative change below which a draw has stopped moving
SPARE_ROUNDS = 100  # for effects that have a small part in their own mean, as recruits that spawn at age 0


class Effects(NamedTuple):
    """A density, and the elements of a parameter that it describes."""

    distribution: Distribution
    value: jax.Array
    positions: Indices  # in the shape of `value`
    mask: jax.Array | None  # [rows...]: which have this density, if not all
    penalty: ArrayLike | None  # what stands for it in the objective, if anything

    def loss(self) -> jax.Array:
        if self.penalty is not None:
            return jnp.sum(self.penalty)
        loss = self.distribution.loss(self.value)
        if np.size(loss) > self.value.size:
            raise InputError(
                f"'{self.distribution.of}' has shape {self.value.shape}, but the settings of its "
                f"distribution spread it to {jnp.shape(loss)}"
            )
        return jnp.sum(loss if self.mask is None else jnp.where(self.mask, loss, 0.0))

    def covered(self) -> jax.Array:
        """Which of the values have this density."""
        if self.mask is None:
            return self.distribution.has_density(self.value.shape)
        by_value = self.mask.reshape(self.mask.shape + (1,) * self.distribution.event_dims)
        return jnp.broadcast_to(by_value, self.value.shape)


def tied(term: Any, layout: Layout, parameters: Any, data: Any) -> Any:
    """A term of the objective, with a density tied to the data or else the parameter that it names."""
    distribution, mask, penalty = term if isinstance(term, Restricted) else (term, None, None)
    if not isinstance(distribution, Distribution):
        return term
    of, entries = distribution.of, data if isinstance(data, Mapping) else {}
    if of in entries:
        if mask is not None:
            raise InputError(f"`where` is for random effects. To leave out values of '{of}', make them NaN.")
        return for_data(distribution, data)
    name = of.partition("[")[0].strip()
    if name not in layout.names:
        raise InputError(
            f"a distribution is declared for '{of}', which is not in the data and is no parameter. "
            + (suggest(name, [*entries, *layout.names]) if entries else "Observations go in a dict of data.")
        )
    index = _index(of, layout.positions[name].shape)
    value = jnp.asarray(layout.tree.flatten_up_to(parameters)[layout.names.index(name)])[index]
    if not spreads(jnp.shape(distribution.expected), value.shape):
        raise InputError(
            f"'{of}' has shape {value.shape}, but its mean has {jnp.shape(distribution.expected)}"
        )
    if mask is not None:
        rows = value.shape[: value.ndim - distribution.event_dims]
        if not spreads(jnp.shape(mask), rows):
            raise InputError(f"'{of}' has shape {rows}, but the mask of its density has {jnp.shape(mask)}")
        mask = jnp.broadcast_to(jnp.asarray(mask, dtype=bool), rows)
    positions = np.asarray(layout.positions[name][index])
    return Effects(distribution.given(value, mask), value, positions, mask, penalty)


def _index(of: str, shape: tuple[int, ...]) -> tuple[int | slice, ...]:
    """The index that a name such as `log_n[1:, 0]` ends in."""
    _, bracket, text = of.strip().removesuffix("]").partition("[")
    index: list[int | slice] = []
    try:
        for axis in text.split(",") if bracket else []:
            ends = [int(end) if end.strip() else None for end in axis.split(":")]
            index.append(slice(*ends) if ":" in axis else int(axis))
        np.broadcast_to(0, shape)[tuple(index)]
    except (ValueError, TypeError, IndexError):
        raise InputError(
            f"'{of}' is no part of a parameter of shape {shape}: give positions from 0, as in 'x[1:, 0]'"
        ) from None
    return tuple(index)


def draw(
    effects_at: Callable[[jax.Array], list[Effects]], x: jax.Array, drawn: jax.Array, key: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A vector with fresh random effects, and whether they settled.

    A state's density may depend on earlier states. So all are drawn again and again with the same noise:
    each round puts at least one more step of the chain right, and the end is the draw made in order.
    """

    def again(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        before, rounds = state[:2]
        after = before
        for i, effects in enumerate(effects_at(before)):
            at = effects.positions
            values = effects.distribution.sample(jax.random.fold_in(key, i), at.shape)
            after = after.at[at].set(jnp.where(effects.covered() & drawn[at], values, after[at]))
        finite = jnp.isfinite(after)  # a state may be impossible until the ones before it are right
        after = jnp.where(finite, after, before)
        size = jnp.abs(before) + jnp.mean(jnp.abs(before), where=drawn)
        moved = jnp.any(jnp.abs(after - before) > SETTLED * size)
        return after, rounds + 1, moved, jnp.all(finite)

    def unfinished(state: tuple[jax.Array, ...]) -> jax.Array:
        return state[2] & (state[1] < x.size + SPARE_ROUNDS)

    drawn = jnp.asarray(drawn)
    first: tuple[jax.Array, ...] = (jnp.asarray(x), jnp.array(0), jnp.array(True), jnp.array(True))
    x, _, moved, finite = jax.lax.while_loop(unfinished, again, first)
    return x, finite & ~moved
