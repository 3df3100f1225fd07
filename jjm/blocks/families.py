"""Distributions of counts, of positive amounts and with heavy tails. All but the Tweedie are NumPyro's."""

from abc import abstractmethod
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpyro.distributions as numpyro
from jax.scipy.special import gammaln, logsumexp, xlogy

from jjm.engine.definition.observations import Distribution, spreads
from jjm.errors import InputError

TWEEDIE_TERMS = 81  # of its series, about the largest
TWEEDIE_REACH = 10.0  # how many of the terms' standard deviations they span on each side


class Family(Distribution):
    """Independent values. Every field after `of` is a setting that broadcasts to them."""

    harmless: ClassVar[dict[str, float]] = {}  # settings for values that are left out, where 1 will not do

    @property
    @abstractmethod
    def law(self) -> numpyro.Distribution: ...

    @property
    def expected(self) -> jax.Array:
        return jnp.asarray(self.law.mean, dtype=float)

    def log_prob(self, value: jax.Array) -> jax.Array:
        return jnp.where(self.possible(value), self.law.log_prob(value), -jnp.inf)

    def possible(self, value: jax.Array) -> jax.Array:
        return value >= 0

    def residual(self, value: jax.Array) -> jax.Array:
        """Pearson residuals."""
        return (value - self.law.mean) / jnp.sqrt(self.law.variance)

    def sample(self, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        return jnp.asarray(self.given(jnp.zeros(shape), None).law.sample(key), dtype=float)

    def given(self, value: jax.Array, counts: jax.Array | None) -> Self:
        """Settings in the shape of the values. A gap's may be NaN or 0, which would spoil the gradient."""
        settings = {}
        for name in [field.name for field in fields(self)][1:]:  # type: ignore[arg-type]
            setting = jnp.asarray(getattr(self, name), dtype=float)
            if not spreads(setting.shape, value.shape):
                raise InputError(f"'{self.of}' has shape {value.shape}, but its {name} has {setting.shape}")
            settings[name] = jnp.broadcast_to(setting, value.shape)
            if counts is not None:
                usable = counts | (jnp.abs(settings[name]) > 0)
                settings[name] = jnp.where(usable, settings[name], self.harmless.get(name, 1.0))
        return replace(self, **settings)  # type: ignore[type-var]

    def _settings(self) -> list[jax.Array]:
        each = [getattr(self, field.name) for field in fields(self)[1:]]  # type: ignore[arg-type]
        return jnp.broadcast_arrays(*(jnp.asarray(setting, dtype=float) for setting in each))


@dataclass(frozen=True)
class Poisson(Family):
    """Counts whose variance is their `mean`."""

    of: str
    mean: Any

    @property
    def law(self) -> numpyro.Distribution:
        return numpyro.Poisson(*self._settings(), validate_args=False)


@dataclass(frozen=True)
class Binomial(Family):
    """Counts of successes in a number of `trials`."""

    of: str
    trials: Any
    probability: Any
    harmless: ClassVar[dict[str, float]] = {"probability": 0.5}

    @property
    def law(self) -> numpyro.Distribution:
        trials, probability = self._settings()
        return numpyro.BinomialProbs(probability, trials, validate_args=False)

    def possible(self, value: jax.Array) -> jax.Array:
        return (value >= 0) & (value <= self.trials)

    def log_prob(self, value: jax.Array) -> jax.Array:
        return jnp.where(self.possible(value), self.law.log_prob(jnp.minimum(value, self.trials)), -jnp.inf)

    def sample(self, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        trials, probability = (jnp.broadcast_to(each, shape) for each in self._settings())
        return jax.random.binomial(key, jnp.round(trials), probability)


@dataclass(frozen=True)
class NegativeBinomial(Family):
    """Counts with the variance mean + mean² / `size`, as in R's `dnbinom(mu=, size=)`."""

    of: str
    mean: Any
    size: Any

    @property
    def law(self) -> numpyro.Distribution:
        return numpyro.NegativeBinomial2(*self._settings(), validate_args=False)

    def log_prob(self, value: jax.Array) -> jax.Array:
        """NumPyro's goes through JAX's log beta function, which has small jumps that stall a search."""
        mean, size = self.given(value, None)._settings()
        ways = gammaln(value + size) - gammaln(size) - gammaln(value + 1)
        density = ways + xlogy(value, mean / (mean + size)) - size * jnp.log1p(mean / size)
        return jnp.where(self.possible(value), density, -jnp.inf)


@dataclass(frozen=True)
class Gamma(Family):
    """Positive amounts with a coefficient of variation `cv`. The shape is 1 / cv²."""

    of: str
    mean: Any
    cv: Any

    @property
    def law(self) -> numpyro.Distribution:
        mean, cv = self._settings()
        return numpyro.Gamma(cv**-2, cv**-2 / mean, validate_args=False)

    def possible(self, value: jax.Array) -> jax.Array:
        return value > 0


@dataclass(frozen=True)
class StudentT(Family):
    """Errors with heavy tails: `mean` plus `scale` times Student's t on `df` degrees of freedom."""

    of: str
    mean: Any
    scale: Any
    df: Any
    harmless: ClassVar[dict[str, float]] = {"mean": 0.0}

    @property
    def law(self) -> numpyro.Distribution:
        mean, scale, df = self._settings()
        return numpyro.StudentT(df, mean, scale, validate_args=False)

    @property
    def expected(self) -> jax.Array:
        return self._settings()[0]

    def possible(self, value: jax.Array) -> jax.Array:
        return jnp.isfinite(value)

    def residual(self, value: jax.Array) -> jax.Array:
        """In units of `scale`, as there may be no variance."""
        return (value - self.mean) / self.scale


@dataclass(frozen=True)
class Tweedie(Family):
    """Amounts that may be zero, with the variance `dispersion` × mean to a `power` between 1 and 2."""

    of: str
    mean: Any
    dispersion: Any
    power: Any
    harmless: ClassVar[dict[str, float]] = {"power": 1.5}

    @property
    def law(self) -> numpyro.Distribution:
        return _CompoundPoisson(*self._settings())


class _CompoundPoisson(numpyro.Distribution):
    """The Tweedie distribution, as the sum of a Poisson number of gamma amounts."""

    def __init__(self, centre: jax.Array, dispersion: jax.Array, power: jax.Array) -> None:
        self.centre, self.dispersion = centre, dispersion
        self.power = jnp.where((power > 1) & (power < 2), power, jnp.nan)
        super().__init__(centre.shape, validate_args=False)

    @property
    def mean(self) -> jax.Array:
        return self.centre

    @property
    def variance(self) -> jax.Array:
        return self.dispersion * self.centre**self.power

    def _parts(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The mean number of amounts, and the shape and scale of each."""
        power = self.power
        rate = self.centre ** (2 - power) / (self.dispersion * (2 - power))
        return rate, (2 - power) / (power - 1), self.dispersion * (power - 1) * self.centre ** (power - 1)

    def log_prob(self, value: Any, intermediates: Any = None) -> jax.Array:
        """The series over the number of amounts.

        Its terms form a smooth bell. Where that is wide, every few terms stand for those between.
        """
        rate, shape, scale = self._parts()
        amount = jnp.where(value > 0, value, 1.0)
        largest = jax.lax.stop_gradient(amount ** (2 - self.power) / (self.dispersion * (2 - self.power)))
        width = jax.lax.stop_gradient(jnp.sqrt(largest * (self.power - 1)))
        half = TWEEDIE_TERMS // 2
        stride = jnp.maximum(jnp.ceil(TWEEDIE_REACH * width / half), 1.0)
        first = jnp.maximum(jnp.round(largest) - half * stride, 1.0)
        number = first[..., None] + stride[..., None] * jnp.expand_dims(
            jnp.arange(TWEEDIE_TERMS), tuple(range(first.ndim))
        )
        each = jnp.log(rate) + shape * jnp.log(amount / scale)
        terms = number * each[..., None] - gammaln(number + 1) - gammaln(number * shape[..., None])
        positive = logsumexp(terms, axis=-1) + jnp.log(stride / amount) - amount / scale
        return jnp.where(value > 0, positive, 0.0) - rate

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        (rate, shape, scale), (first, second) = self._parts(), jax.random.split(key)
        number = jax.random.poisson(first, rate, sample_shape + rate.shape)
        total = jax.random.gamma(second, jnp.maximum(number, 1) * jnp.broadcast_to(shape, number.shape))
        return jnp.where(number > 0, total * jnp.broadcast_to(scale, number.shape), 0.0)
