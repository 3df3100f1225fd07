"""Declared observations: one distribution gives the likelihood, simulated data and residuals."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jjm.errors import InputError, suggest


class Observed(NamedTuple):
    """An entry of a model's data whose observations can be masked or reweighted without compiling again.

    A plain array serves too: its weights are 1, and 0 where it is NaN.
    """

    value: Any  # [rows...], or [rows..., bins] for compositions
    weight: Any  # [rows...]; multiplies each row's loss, and 0 leaves the row out


@dataclass(frozen=True, eq=False)
class Labels:
    """What the rows of one entry of the data are. Peels, tables by source and plots go by these."""

    kind: str  # "catch", "index", "age", "length" or any other word
    source: Any  # the fleet or series of each row; broadcast to [rows...]
    year: Any  # broadcast to [rows...]
    bins: Any = None  # [bins], the ages or lengths of a composition
    age: Any = None  # broadcast to [rows...], where each age is a row of its own


class Distribution(ABC):
    """The distribution of `data[of]`, returned by a model as one of its components.

    Where the data has no such entry, `of` names a parameter or a slice of one, such as `"log_n[1:]"`.
    """

    of: str
    event_dims: ClassVar[int] = 0  # 1 where a row is a vector

    @property
    @abstractmethod
    def expected(self) -> jax.Array:
        """The prediction, on the scale of the observations."""

    @abstractmethod
    def log_prob(self, value: jax.Array) -> jax.Array:
        """The normalised log density of each row."""

    def loss(self, value: jax.Array) -> jax.Array:
        """What each row adds to the objective. It may leave out constants, to match a paper or a program."""
        return -self.log_prob(value)

    @abstractmethod
    def residual(self, value: jax.Array) -> jax.Array:
        """Standardised residuals, in the shape of `value`."""

    @abstractmethod
    def sample(self, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        """Simulated observations, in the shape of the real ones."""

    def weighted(self, weight: jax.Array) -> "Distribution":
        """The distribution to use for residuals and simulation, where a weight stands for a sample size."""
        return self

    def given(self, value: jax.Array, counts: jax.Array | None) -> "Distribution":
        """The distribution to use for these values, of which only some may count.

        Where rows are correlated, it is that of each row given the earlier ones that count.
        `counts` is None for random effects, which have no gaps and need only a total.
        """
        return self

    def has_density(self, shape: tuple[int, ...]) -> jax.Array:
        """False for values that only start a series, as the first of a random walk does."""
        return jnp.ones(shape, dtype=bool)

    def where(self, mask: ArrayLike) -> "Restricted":
        """This density of random effects, for the elements where `mask` is true."""
        return Restricted(self, mask)


class Restricted(NamedTuple):
    """A density that only some elements of a parameter have."""

    distribution: Distribution
    mask: ArrayLike
    penalty: ArrayLike | None = None

    def scored_as(self, penalty: ArrayLike) -> "Restricted":
        """With another program's penalty in the objective. The density then serves only for draws."""
        return self._replace(penalty=penalty)


def observed(data: Any, name: str, event_dims: int = 0) -> Observed:
    """An entry of the data with its weights, as NumPy or JAX arrays according to what it holds."""
    if not isinstance(data, Mapping) or name not in data:
        known = suggest(name, data) if isinstance(data, Mapping) else "The data must be a dict."
        raise InputError(f"a distribution is declared for '{name}', which is not in the data. {known}")
    entry = data[name]
    if isinstance(entry, Observed):
        return entry
    xp = jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(entry)) else np
    value = xp.asarray(
        np.ma.filled(entry.astype(float), np.nan) if np.ma.isMaskedArray(entry) else entry, float
    )
    return Observed(value, 1.0 - xp.isnan(value).any(axis=tuple(range(-event_dims, 0))))


def by_row(weight: Any, rows: tuple[int, ...]) -> Any:
    """An entry's weights [rows...]. A plain array of compositions has one for each bin."""
    weight = np.asarray(weight, dtype=float)
    return np.broadcast_to(weight.min(axis=-1) if weight.ndim > len(rows) else weight, rows).copy()


def spread_over(weight: Any, value: Any) -> Any:
    """An array [rows...] in a shape that broadcasts against [rows..., bins]."""
    return np.reshape(weight, np.shape(weight) + (1,) * (np.ndim(value) - np.ndim(weight)))


def in_form_of(before: Any, entry: Observed) -> Any:
    """A new entry for the data. A plain array stays one, NaN where left out, as the function may read it."""
    if isinstance(before, Observed) or not np.isin(entry.weight, (0, 1)).all():
        return entry
    return np.where(spread_over(entry.weight, entry.value) > 0, entry.value, np.nan)


def spreads(shape: tuple[int, ...], over: tuple[int, ...]) -> bool:
    """Whether an array of one shape broadcasts to another."""
    return len(shape) <= len(over) and all(a in (1, b) for a, b in zip(shape[::-1], over[::-1], strict=False))


def masked(distribution: Distribution, data: Any) -> Observed:
    """The observations with a harmless value in rows left out, so that no NaN reaches a gradient."""
    value, weight = observed(data, distribution.of, distribution.event_dims)
    predicted = jnp.shape(distribution.expected)
    rows = jnp.shape(value)[: jnp.ndim(value) - distribution.event_dims]
    if not spreads(jnp.shape(weight), rows):
        raise InputError(f"'{distribution.of}' has rows of shape {rows}, but weights of {jnp.shape(weight)}")
    if not spreads(predicted, jnp.shape(value)):
        raise InputError(
            f"'{distribution.of}' has shape {jnp.shape(value)}, but its prediction has {predicted}"
        )
    counts = jnp.reshape(weight, jnp.shape(weight) + (1,) * distribution.event_dims) > 0
    return Observed(jnp.where(counts, value, 1.0), weight)


def for_data(distribution: Distribution, data: Any) -> Distribution:
    """A distribution that knows its observations, and which of them are left out."""
    value, weight = masked(distribution, data)
    rows = value.shape[: value.ndim - distribution.event_dims]
    return distribution.given(value, jnp.broadcast_to(jnp.asarray(weight) > 0, rows))


def weighted_loss(distribution: Distribution, data: Any) -> jax.Array:
    """Each row's part of the objective."""
    value, weight = masked(distribution, data)
    loss = distribution.loss(value)
    if np.size(loss) > np.size(value):
        raise InputError(
            f"'{distribution.of}' has shape {jnp.shape(value)}, but the settings of its distribution "
            f"spread it to {jnp.shape(loss)}"
        )
    return jnp.where(weight > 0, weight * loss, 0.0)
