"""The multivariate normal, AR1, random walk and Markov random field, and their separable products."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jjm.blocks.correlated import Gaussian, Steps
from jjm.blocks.sparse_factor import LOPSIDED, SparseFactor
from jjm.engine.definition.observations import spreads
from jjm.engine.definition.priors import HALF_LOG_TWO_PI
from jjm.engine.definition.sparse import SparseMatrix
from jjm.errors import InputError


def _required(density: Gaussian, name: str) -> None:
    if getattr(density, name) is None:
        raise InputError(f"{type(density).__name__} needs its `{name}`")


def _factor(of: str, covariance: ArrayLike, shape: tuple[int, ...], counts: jax.Array | None = None) -> Steps:
    """The inverse of the Cholesky factor, and its diagonal, for vectors along the last axis of `shape`.

    A value that does not count is made independent of the rest.
    """
    matrix, size = jnp.asarray(covariance, dtype=float), shape[-1]
    if matrix.shape[-2:] != (size, size) or not spreads(matrix.shape[:-2], shape[:-1]):
        raise InputError(f"'{of}' has vectors of {size} values, but a covariance of shape {matrix.shape}")
    # JAX would average the two triangles, and so accept a Cholesky factor given by mistake.
    lopsided = jnp.max(jnp.abs(matrix - matrix.mT)) > LOPSIDED * jnp.max(jnp.abs(matrix))
    matrix = jnp.where(lopsided, jnp.nan, matrix)
    if counts is not None:
        matrix = jnp.where(counts[..., None] & counts[..., None, :], matrix, jnp.eye(size))
    lower = jnp.linalg.cholesky(matrix)
    inverse = solve_triangular(lower, jnp.broadcast_to(jnp.eye(size), lower.shape), lower=True)
    return inverse, jnp.broadcast_to(jnp.diagonal(lower, axis1=-2, axis2=-1), shape)


def _times(matrix: jax.Array, vectors: jax.Array) -> jax.Array:
    """One matrix, or one for each, times the vectors along the last axis."""
    if matrix.ndim == 2:
        return vectors @ matrix.T
    matrices = jnp.broadcast_to(matrix, vectors.shape + vectors.shape[-1:])
    return jnp.sum(matrices * vectors[..., None, :], axis=-1)


@dataclass(frozen=True)
class MultivariateNormal(Gaussian):
    """Vectors along the last axis, with one `covariance` for all or one each. Gaps are left out exactly.

    The errors are multiplied by `sd`, so `covariance` may be a correlation matrix.
    """

    of: str = ""
    mean: Any = 0.0
    covariance: Any = None
    sd: Any = 1.0

    def __post_init__(self) -> None:
        _required(self, "covariance")

    def precision_times(self, errors: jax.Array) -> jax.Array:
        inverse = _factor(self.of, self.covariance, errors.shape)[0]
        return _times(inverse.mT, _times(inverse, errors))

    def log_determinant(self, shape: tuple[int, ...]) -> jax.Array:
        return -2 * jnp.sum(jnp.log(_factor(self.of, self.covariance, shape)[1]))

    def correlate(self, noise: jax.Array) -> jax.Array:
        return _times(jnp.linalg.cholesky(jnp.asarray(self.covariance, dtype=float)), noise)

    def log_prob(self, value: jax.Array) -> jax.Array:
        """Of each value, given the earlier ones in its vector."""
        residuals, sd = self.steps(self.errors(value), None)
        return -0.5 * residuals**2 - jnp.log(sd * self.scale(value.shape)) - HALF_LOG_TWO_PI

    def steps(self, errors: jax.Array, counts: jax.Array | None) -> Steps:
        inverse, sd = _factor(self.of, self.covariance, errors.shape, counts)
        return _times(inverse, errors), sd


@dataclass(frozen=True, init=False)
class MultivariateLogNormal(MultivariateNormal):
    """Values whose logs are multivariate normal. `jacobian=False` makes the loss that of the logs."""

    jacobian: bool = True
    logged: ClassVar[bool] = True

    def __init__(
        self, of: str, median: ArrayLike, covariance: ArrayLike, sd: ArrayLike = 1.0, jacobian: bool = True
    ) -> None:
        super().__init__(of, jnp.log(jnp.asarray(median)), covariance, sd)
        object.__setattr__(self, "jacobian", jacobian)

    @property
    def expected(self) -> jax.Array:
        return jnp.exp(self.mean)

    def errors(self, value: jax.Array) -> jax.Array:
        return super().errors(jnp.log(value))

    def values(self, errors: jax.Array) -> jax.Array:
        return jnp.exp(super().values(errors))

    def log_prob(self, value: jax.Array) -> jax.Array:
        return super().log_prob(value) - jnp.log(value)


def _latest(errors: jax.Array, counts: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """For each value: the last earlier one that counts, how far back it is, and whether there is one."""
    step = jax.lax.broadcasted_iota(int, errors.shape, 0)
    seen = jax.lax.cummax(jnp.where(counts, step, -1), axis=0)
    last = jnp.concatenate([jnp.full_like(seen[:1], -1), seen[:-1]])
    return jnp.take_along_axis(errors, jnp.maximum(last, 0), axis=0), step - last, last >= 0


def _pad(array: jax.Array, before: int, after: int) -> jax.Array:
    return jnp.pad(array, [(before, after)] + [(0, 0)] * (array.ndim - 1))


@dataclass(frozen=True)
class AR1(Gaussian):
    """Stationary series down the first axis, with correlation `phi` between neighbours.

    `sd` is that of the values, not of the steps. Columns are independent, and may each have their own `phi`.
    """

    of: str = ""
    phi: Any = None
    sd: Any = 1.0
    mean: Any = 0.0

    def __post_init__(self) -> None:
        _required(self, "phi")

    def _phi(self, shape: tuple[int, ...]) -> jax.Array:
        return self.spread(self.phi, shape[1:], "phi")[None]

    def precision_times(self, errors: jax.Array) -> jax.Array:
        phi = self._phi(errors.shape)
        shocks = (errors[1:] - phi * errors[:-1]) / (1 - phi**2)
        return jnp.concatenate([errors[:1], shocks]) - phi * _pad(shocks, 0, 1)

    def log_determinant(self, shape: tuple[int, ...]) -> jax.Array:
        return -(shape[0] - 1) * jnp.sum(jnp.log1p(-(self._phi(shape) ** 2)))

    def correlate(self, noise: jax.Array) -> jax.Array:
        phi = self._phi(noise.shape)[0]

        def step(before: jax.Array, shock: jax.Array) -> tuple[jax.Array, jax.Array]:
            error = phi * before + jnp.sqrt(1 - phi**2) * shock
            return error, error

        return jnp.concatenate([noise[:1], jax.lax.scan(step, noise[0], noise[1:])[1]])

    def steps(self, errors: jax.Array, counts: jax.Array) -> Steps:
        before, gap, follows = _latest(errors, counts)
        phi = self._phi(errors.shape)
        # By a running product, as a power has no second derivative at phi = 0, where fits often start.
        powers = jnp.cumprod(jnp.broadcast_to(phi, errors.shape), axis=0)
        correlation = jnp.where(follows, jnp.take_along_axis(powers, gap - 1, axis=0), 0.0)
        sd = jnp.sqrt(1 - correlation**2)
        return (errors - correlation * before) / sd, sd


@dataclass(frozen=True)
class RandomWalk(Gaussian):
    """Walks down the first axis, whose steps have the mean `drift` and an `sd`. The start has no density.

    With a `covariance` the steps of the columns are correlated. It may be a correlation matrix, as the steps
    are multiplied by `sd`. `sd` and `drift` may differ by column and by step.
    """

    of: str = ""
    sd: Any = 1.0
    covariance: Any = None
    drift: Any = 0.0
    flat: ClassVar[int] = 1
    mean: ClassVar[float] = 0.0  # type: ignore[misc]

    def _by_step(self, name: str, shape: tuple[int, ...]) -> jax.Array:
        return self.spread(getattr(self, name), (shape[0] - 1, *shape[1:]), name)

    def _across(self, shape: tuple[int, ...]) -> MultivariateNormal:
        """The density of the steps in units of `sd`."""
        if len(shape) < 2:
            raise InputError(f"'{self.of}' is one walk, so its steps have an sd and no covariance")
        return MultivariateNormal(self.of, 0.0, self.covariance)

    def scale(self, shape: tuple[int, ...]) -> jax.Array:
        return jnp.ones(shape)

    def _trend(self, shape: tuple[int, ...]) -> jax.Array:
        return _pad(jnp.cumsum(self._by_step("drift", shape), axis=0), 1, 0)

    def errors(self, value: jax.Array) -> jax.Array:
        return super().errors(value) - self._trend(value.shape)

    def values(self, errors: jax.Array) -> jax.Array:
        return errors + self._trend(errors.shape)

    def anchored(self, errors: jax.Array) -> jax.Array:
        return errors - errors[:1]

    def log_prob(self, value: jax.Array) -> jax.Array:
        """Of each step."""
        if not value.ndim:
            raise InputError(f"'{self.of}' is one number, but RandomWalk describes an array")
        sd = self._by_step("sd", value.shape)
        steps = (jnp.diff(value, axis=0) - self._by_step("drift", value.shape)) / sd
        if self.covariance is None:
            return -0.5 * steps**2 - jnp.log(sd) - HALF_LOG_TWO_PI
        return self._across(value.shape).log_prob(steps) - jnp.log(sd)

    def precision_times(self, errors: jax.Array) -> jax.Array:
        sd = self._by_step("sd", errors.shape)
        steps = jnp.diff(errors, axis=0) / sd
        if self.covariance is not None:
            steps = self._across(errors.shape).precision_times(steps)
        return _pad(steps / sd, 1, 0) - _pad(steps / sd, 0, 1)

    def log_determinant(self, shape: tuple[int, ...]) -> jax.Array:
        sd = self._by_step("sd", shape)
        across = 0.0 if self.covariance is None else self._across(shape).log_determinant(sd.shape)
        return across - 2 * jnp.sum(jnp.log(sd))

    def correlate(self, noise: jax.Array) -> jax.Array:
        steps = noise[1:] if self.covariance is None else self._across(noise.shape).correlate(noise[1:])
        return _pad(jnp.cumsum(self._by_step("sd", noise.shape) * steps, axis=0), 1, 0)

    def steps(self, errors: jax.Array, counts: jax.Array) -> Steps:
        if self.covariance is not None:
            return super().steps(errors, counts)
        before, _, follows = _latest(errors, counts)
        variance = _pad(jnp.cumsum(self._by_step("sd", errors.shape) ** 2, axis=0), 1, 0)
        sd = jnp.sqrt(jnp.where(follows, variance - _latest(variance, counts)[0], 1.0))
        return (errors - before) / sd, jnp.where(follows, sd, jnp.inf)


@dataclass(frozen=True)
class GMRF(Gaussian):
    """A Gaussian Markov random field down the first axis, from its sparse, positive definite `precision`.

    That is a SciPy matrix, or a sum of such matrices times parameters. Columns are independent fields.
    """

    of: str = ""
    precision: Any = None
    sd: Any = 1.0
    mean: Any = 0.0

    def __post_init__(self) -> None:
        _required(self, "precision")

    def _matrix(self, nodes: int) -> SparseMatrix:
        matrix = SparseMatrix(self.precision)
        if matrix.shape != (nodes, nodes):
            raise InputError(f"'{self.of}' has {nodes} nodes, but a precision of shape {matrix.shape}")
        if not matrix.has_symmetric_pattern:
            raise InputError(f"the precision of '{self.of}' is not symmetric: give both its triangles")
        return matrix

    def precision_times(self, errors: jax.Array) -> jax.Array:
        return self._matrix(len(errors)) @ errors

    def log_determinant(self, shape: tuple[int, ...]) -> jax.Array:
        return prod(shape[1:]) * SparseFactor.of(self._matrix(shape[0])).log_determinant

    def correlate(self, noise: jax.Array) -> jax.Array:
        factor = SparseFactor.of(self._matrix(len(noise)))
        return factor.correlate(noise.reshape(len(noise), -1)).reshape(noise.shape)


@dataclass(frozen=True, init=False)
class Separable(Gaussian):
    """An array whose covariance is the product of one density's for each axis, in the order of the axes.

    Those take no name: `Separable("field", AR1(phi=0.8), GMRF(precision=q), sd=0.5)`.
    """

    of: str
    factors: tuple[Gaussian, ...]
    sd: Any
    mean: Any

    def __init__(self, of: str, *factors: Gaussian, sd: ArrayLike = 1.0, mean: ArrayLike = 0.0) -> None:
        for factor in factors:
            if type(factor) not in (AR1, RandomWalk, MultivariateNormal, GMRF):
                raise InputError(f"each axis of '{of}' takes an AR1, RandomWalk, MultivariateNormal or GMRF")
            shift = getattr(factor, "drift", factor.mean)
            if not isinstance(shift, int | float) or shift != 0:
                raise InputError(f"an axis of '{of}' has a mean or a drift: give Separable the `mean`")
        named = tuple(replace(factor, of=of) for factor in factors)  # type: ignore[type-var]
        self.__dict__.update(of=of, factors=named, sd=sd, mean=mean)

    def _axes(self, shape: tuple[int, ...]) -> list[tuple[Gaussian, int]]:
        if len(shape) != len(self.factors):
            raise InputError(f"'{self.of}' has {len(shape)} axes, but densities for {len(self.factors)}")
        return list(zip(self.factors, shape, strict=True))

    def _outer(self, vectors: list[jax.Array]) -> jax.Array:
        return prod(jnp.meshgrid(*vectors, indexing="ij", sparse=True))  # type: ignore[return-value]

    def _along_each(self, method: str, array: jax.Array) -> jax.Array:
        for axis, (factor, _) in enumerate(self._axes(array.shape)):
            array = jnp.apply_along_axis(getattr(factor, method), axis, array)
        return array

    def scale(self, shape: tuple[int, ...]) -> jax.Array:
        return super().scale(shape) * self._outer([factor.scale((n,)) for factor, n in self._axes(shape)])

    def has_density(self, shape: tuple[int, ...]) -> jax.Array:
        return self._outer([factor.has_density((n,)) for factor, n in self._axes(shape)]) > 0

    def precision_times(self, errors: jax.Array) -> jax.Array:
        return self._along_each("precision_times", errors)

    def correlate(self, noise: jax.Array) -> jax.Array:
        return self._along_each("correlate", noise)

    def anchored(self, errors: jax.Array) -> jax.Array:
        return self._along_each("anchored", errors)

    def log_determinant(self, shape: tuple[int, ...]) -> jax.Array:
        axes = self._axes(shape)
        rank = prod(n - factor.flat for factor, n in axes)
        each = [rank / max(n - factor.flat, 1) * factor.log_determinant((n,)) for factor, n in axes]
        return jnp.sum(jnp.stack(each))
