"""What correlated normal densities share, as random effects and as observations.

Each is `mean + sd * errors`, and states the errors' precision along one axis, which is all that a separable
product needs. As observations they become the density of each value given the earlier ones that are not
missing. That leaves gaps out exactly, and gives each value a loss and a residual of its own.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jjm.engine.definition.observations import Distribution, Restricted, spreads
from jjm.engine.definition.priors import HALF_LOG_TWO_PI
from jjm.errors import InputError

RIDGE = 1e-13  # as a share of the diagonal; it lets a precision with flat directions be factorised
FLAT = 1e-8  # a value that keeps less than this share of its precision has no density

# Each error standardised given the earlier ones, and its sd then, which is infinite if it has no density.
Steps = tuple[jax.Array, jax.Array]


class Gaussian(Distribution):
    """What the correlated densities share. The methods for errors work along the first axis."""

    mean: Any
    sd: Any
    flat: ClassVar[int] = 0  # how many of the first values have no density
    logged: ClassVar[bool] = False  # whether it is the logs of the values that are normal

    @abstractmethod
    def precision_times(self, errors: jax.Array) -> jax.Array: ...

    @abstractmethod
    def log_determinant(self, shape: tuple[int, ...]) -> jax.Array:
        """Of the precision of all the errors."""

    @abstractmethod
    def correlate(self, noise: jax.Array) -> jax.Array:
        """From independent standard normals to errors."""

    def anchored(self, errors: jax.Array) -> jax.Array:
        """The errors less the part that has no density."""
        return errors

    def has_density(self, shape: tuple[int, ...]) -> jax.Array:
        return jnp.ones(shape, dtype=bool).at[: self.flat].set(False)

    @property
    def expected(self) -> jax.Array:
        return jnp.asarray(self.mean, dtype=float)

    def spread(self, setting: ArrayLike, shape: tuple[int, ...], name: str) -> jax.Array:
        if not spreads(jnp.shape(setting), shape):
            raise InputError(f"the {name} of '{self.of}' has shape {jnp.shape(setting)}, but needs {shape}")
        return jnp.broadcast_to(jnp.asarray(setting, dtype=float), shape)

    def scale(self, shape: tuple[int, ...]) -> jax.Array:
        return self.spread(self.sd, shape, "sd")

    def errors(self, value: jax.Array) -> jax.Array:
        if not value.ndim:
            raise InputError(f"'{self.of}' is one number, but {type(self).__name__} describes an array")
        return (value - self.spread(self.mean, value.shape, "mean")) / self.scale(value.shape)

    def values(self, errors: jax.Array) -> jax.Array:
        """The inverse of `errors`."""
        return self.spread(self.mean, errors.shape, "mean") + self.scale(errors.shape) * errors

    def log_prob(self, value: jax.Array) -> jax.Array:
        """Of all the values together."""
        errors, shape = self.errors(value), value.shape
        constant = jnp.sum(
            jnp.where(self.has_density(shape), jnp.log(self.scale(shape)) + HALF_LOG_TWO_PI, 0)
        )
        return (self.log_determinant(shape) - jnp.sum(errors * self.precision_times(errors))) / 2 - constant

    def residual(self, value: jax.Array) -> jax.Array:
        return self.given(value, jnp.ones(value.shape, dtype=bool)).residual(value)

    def sample(self, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        return self.values(self.correlate(jax.random.normal(key, shape)))

    def sample_from(self, key: jax.Array, value: jax.Array) -> jax.Array:
        """A draw that keeps the part of `value` that has no density, such as where a walk starts."""
        errors = self.errors(value)
        return self.values(
            errors - self.anchored(errors) + self.correlate(jax.random.normal(key, value.shape))
        )

    def where(self, mask: ArrayLike) -> Restricted:
        raise InputError(
            f"the values of '{self.of}' are correlated, so `where` cannot pick some. Name a slice of them."
        )

    def given(self, value: jax.Array, counts: jax.Array | None) -> Distribution:
        if counts is None:
            return _Whole(self.of, self, value)
        residuals, sd = self.steps(jnp.where(counts, self.errors(value), 0.0), counts)
        proper = jnp.isfinite(sd)
        sd = jnp.where(proper, sd, 1.0) * self.scale(value.shape)
        return InSteps(self.of, self, value, counts, jnp.where(proper, residuals, 0.0), sd, proper)

    def steps(self, errors: jax.Array, counts: jax.Array) -> Steps:
        """By a dense factor of the precision, with the missing values first and the others last to first."""
        shape, size = errors.shape, errors.size
        precision = jax.vmap(self.precision_times)(jnp.eye(size).reshape(size, *shape)).reshape(size, size)
        order = jnp.argsort(jnp.where(counts.ravel(), -jnp.arange(size), -size))
        precision = precision[order][:, order]
        factor = jnp.linalg.cholesky(precision + RIDGE * jnp.diag(jnp.diag(precision)))
        pivot, back = jnp.diag(factor), jnp.argsort(order)
        sd = jnp.where(pivot**2 < FLAT * jnp.diag(precision), jnp.inf, 1 / pivot)
        return (errors.ravel()[order] @ factor)[back].reshape(shape), sd[back].reshape(shape)


@dataclass(frozen=True)
class _Whole(Distribution):
    """A correlated density of random effects, which knows their present values."""

    of: str
    density: Gaussian
    value: jax.Array

    @property
    def expected(self) -> jax.Array:
        return self.density.expected

    def log_prob(self, value: jax.Array) -> jax.Array:
        return self.density.log_prob(value)

    def residual(self, value: jax.Array) -> jax.Array:
        return self.density.residual(value)

    def has_density(self, shape: tuple[int, ...]) -> jax.Array:
        return self.density.has_density(shape)

    def sample(self, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        return self.density.sample_from(key, self.value)


@dataclass(frozen=True)
class InSteps(_Whole):
    """A correlated density as that of each of the known values given the earlier ones that count."""

    counts: jax.Array
    residuals: jax.Array
    sd: jax.Array
    proper: jax.Array  # false for a value with no density

    @property
    def expected(self) -> jax.Array:
        walks = self.density.flat > 0  # and so has no mean but its last value
        return self.value - self.sd * self.residuals if walks else self.density.expected

    def residual(self, value: jax.Array) -> jax.Array:
        return self.residuals

    def _normal_loss(self) -> jax.Array:
        return jnp.where(self.proper, 0.5 * self.residuals**2 + jnp.log(self.sd) + HALF_LOG_TWO_PI, 0.0)

    def log_prob(self, value: jax.Array) -> jax.Array:
        return -self._normal_loss() - (jnp.log(value) if self.density.logged else 0.0)

    def loss(self, value: jax.Array) -> jax.Array:
        return -self.log_prob(value) if getattr(self.density, "jacobian", False) else self._normal_loss()

    def sample(self, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        first = jnp.take_along_axis(self.value, jnp.argmax(self.counts, axis=0, keepdims=True), axis=0)
        return self.density.sample_from(key, jnp.where(self.counts, self.value, first))
