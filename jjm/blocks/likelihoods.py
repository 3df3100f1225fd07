"""Distributions for declared observations. Each names the entry of the data that it describes."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, xlogy

from jjm.engine.definition.observations import Distribution
from jjm.engine.definition.priors import HALF_LOG_TWO_PI


@dataclass(frozen=True)
class Normal(Distribution):
    """Normal errors. With `constant=False` the loss is ½z² + ln sd."""

    of: str
    mean: Any
    sd: Any
    constant: bool = True

    @property
    def expected(self) -> jax.Array:
        return jnp.asarray(self.mean)

    def residual(self, value: jax.Array) -> jax.Array:
        return (value - self.mean) / self.sd

    def log_prob(self, value: jax.Array) -> jax.Array:
        return -0.5 * self.residual(value) ** 2 - jnp.log(self.sd) - HALF_LOG_TWO_PI

    def loss(self, value: jax.Array) -> jax.Array:
        return -self.log_prob(value) - (0.0 if self.constant else HALF_LOG_TWO_PI)

    def sample(self, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        return self.mean + self.sd * jax.random.normal(key, shape)


@dataclass(frozen=True)
class LogNormal(Distribution):
    """Lognormal errors, with `sd` on the log scale. With `constant=False` the loss is ½z² + ln sd."""

    of: str
    median: Any
    sd: Any
    constant: bool = True
    offset: float = 0.0  # added to both sides before taking logs
    jacobian: bool = True  # False makes the loss that of the logs, as TMB's models usually have it

    @property
    def expected(self) -> jax.Array:
        return jnp.asarray(self.median)

    def residual(self, value: jax.Array) -> jax.Array:
        return jnp.log((value + self.offset) / (self.median + self.offset)) / self.sd

    def log_prob(self, value: jax.Array) -> jax.Array:
        return -0.5 * self.residual(value) ** 2 - jnp.log(self.sd * (value + self.offset)) - HALF_LOG_TWO_PI

    def loss(self, value: jax.Array) -> jax.Array:
        if self.constant and self.jacobian:
            return -self.log_prob(value)
        kernel = 0.5 * self.residual(value) ** 2 + jnp.log(self.sd)
        return kernel + HALF_LOG_TWO_PI if self.constant else kernel

    def sample(self, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        return self.median * jnp.exp(self.sd * jax.random.normal(key, shape))


class KnownLogNormal(LogNormal):
    """Lognormal errors whose `sd` is data, so that the loss can be ½z² alone."""

    def loss(self, value: jax.Array) -> jax.Array:
        return 0.5 * self.residual(value) ** 2


@dataclass(frozen=True)
class Multinomial(Distribution):
    """Proportions [rows, bins] from samples of an effective size [rows].

    The loss is the deviance n Σ p ln(p/p̂), which is 0 at a perfect fit, with `offset` added to both p and p̂.
    """

    of: str
    proportions: Any
    size: Any
    offset: float = 0.0
    event_dims: ClassVar[int] = 1

    @property
    def expected(self) -> jax.Array:
        return jnp.asarray(self.proportions)

    @property
    def _size(self) -> jax.Array:
        return jnp.broadcast_to(self.size, self.expected.shape[:-1])[..., None]

    def loss(self, value: jax.Array) -> jax.Array:
        seen = value + self.offset
        ratio = jnp.where(seen > 0, self.proportions + self.offset, 1.0) / jnp.where(seen > 0, seen, 1.0)
        return -jnp.sum(self._size * seen * jnp.log(ratio), axis=-1)

    def log_prob(self, value: jax.Array) -> jax.Array:
        """Minus the loss, plus the multinomial's log density at a perfect fit."""
        counts = self._size * value
        perfect = gammaln(self._size[..., 0] + 1) + jnp.sum(
            xlogy(counts, value) - gammaln(counts + 1), axis=-1
        )
        return perfect - self.loss(value)

    def residual(self, value: jax.Array) -> jax.Array:
        """Pearson residuals."""
        variance = (self.proportions + self.offset) * (1 - self.proportions + self.offset)
        return (value - self.proportions) * jnp.sqrt(self._size / variance)

    def sample(self, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        size = jnp.maximum(jnp.round(self._size), 1.0)
        proportions = self.proportions / jnp.sum(self.proportions, axis=-1, keepdims=True)
        return jax.random.multinomial(key, size[..., 0], proportions) / size

    def weighted(self, weight: jax.Array) -> "Multinomial":
        return replace(self, size=self.size * weight)


@dataclass(frozen=True)
class DirichletMultinomial(Distribution):
    """Proportions [rows, bins] that scatter more than samples of their `size` [rows] would.

    This is the linear form of Thorson et al. (2017): the concentrations are `theta` × size × proportions, so
    that a large sample is worth about theta / (1 + theta) of its size. A row of size 0 does not count.
    """

    of: str
    proportions: Any
    size: Any
    theta: Any
    event_dims: ClassVar[int] = 1

    @property
    def expected(self) -> jax.Array:
        return jnp.asarray(self.proportions)

    @property
    def effective_size(self) -> jax.Array:
        """The size [rows] of a multinomial sample with the same variance."""
        size = self._by_row(self.size)[..., 0]
        theta = self._by_row(self.theta)[..., 0]
        return jnp.where(size > 0, (1 + theta * size) / (1 + theta), 0.0)

    def _by_row(self, setting: Any) -> jax.Array:
        return jnp.broadcast_to(setting, self.expected.shape[:-1])[..., None]

    @property
    def _concentration(self) -> jax.Array:
        size = self._by_row(self.size)
        return self._by_row(self.theta) * jnp.where(size > 0, size, 1.0) * self.expected

    def log_prob(self, value: jax.Array) -> jax.Array:
        counts = self._by_row(self.size) * value
        total, whole = jnp.sum(counts, axis=-1), jnp.sum(self._concentration, axis=-1)
        # An empty bin adds nothing, even where nothing is expected in it. NumPyro's density is NaN there.
        each = jnp.where(counts > 0, self._concentration, 1.0)
        by_bin = gammaln(counts + each) - gammaln(each) - gammaln(counts + 1)
        return gammaln(total + 1) + gammaln(whole) - gammaln(total + whole) + jnp.sum(by_bin, axis=-1)

    def residual(self, value: jax.Array) -> jax.Array:
        """Pearson residuals."""
        return Multinomial(self.of, self.proportions, self.effective_size).residual(value)

    def sample(self, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        first, second = jax.random.split(key)
        concentration = jnp.broadcast_to(self._concentration, shape)
        possible = concentration > 0
        logs = jax.random.loggamma(first, jnp.where(possible, concentration, 1.0))
        shares = jax.nn.softmax(jnp.where(possible, logs, -jnp.inf))
        return Multinomial(self.of, shares, self.size).sample(second, shape)
