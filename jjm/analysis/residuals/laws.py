"""Every declared distribution as single values, each with a law given the earlier ones in its row.

A law depends on the random effects through one *predictor*, such as a log mean. A composition becomes a chain
of binomials: each bin's count among the fish that the earlier bins have left.
"""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jjm.blocks.correlated import InSteps
from jjm.blocks.likelihoods import DirichletMultinomial, LogNormal, Multinomial, Normal
from jjm.engine import Distribution
from jjm.engine.compiling.program import program
from jjm.engine.definition.layout import Indices, Vector
from jjm.engine.definition.observations import masked
from jjm.engine.definition.problem import Problem

NARROW = 1e-6  # a continuous value stands for an interval of this relative width
WIDEST = 100.0  # of a log or a logit
TINY = 1e-300
AT_ONCE = 256  # values, as some laws take a long sum for each
TERMS = 121  # of the Tweedie's series

Tails = tuple[Vector, Vector]  # P(Y ≤ q) and P(Y > q), each exact where it is small


class Values(NamedTuple):
    """NumPy or JAX arrays in the shape of an entry. Each value lies in the interval (low, high]."""

    law: Vector  # its place in LAWS, or NORMAL
    predictor: Vector
    low: Vector
    high: Vector
    first: Vector  # the law's other settings; for NORMAL, the sd if it is known and else 0
    second: Vector
    exists: Vector  # false where the earlier values leave nothing to predict

    def take(self, at: Indices | np.integer | jax.Array) -> "Values":
        return Values(*(field[at] for field in self))


def _poisson(q: Vector, log_mean: Vector, *_: Vector) -> Tails:
    return _from_zero(
        q, special.gammaincc(q + 1, np.exp(log_mean)), special.gammainc(q + 1, np.exp(log_mean))
    )


def _binomial(q: Vector, logit: Vector, trials: Vector, _: Vector) -> Tails:
    below = special.betainc(trials - q, q + 1, special.expit(-logit))
    above = special.betainc(q + 1, trials - q, special.expit(logit))
    return _from_zero(q, np.where(q < trials, below, 1.0), np.where(q < trials, above, 0.0))


def _negative_binomial(q: Vector, log_mean: Vector, size: Vector, _: Vector) -> Tails:
    logit = log_mean - np.log(size)
    below, above = (
        special.betainc(size, q + 1, special.expit(-logit)),
        special.betainc(q + 1, size, special.expit(logit)),
    )
    return _from_zero(q, below, above)


def _beta_binomial(q: Vector, logit: Vector, trials: Vector, concentration: Vector) -> Tails:
    a, b = (np.maximum(concentration * special.expit(each), TINY)[:, None] for each in (logit, -logit))
    n, count = np.reshape(trials, (-1, 1)), np.arange(np.max(trials) + 1)
    rest = np.maximum(n - count, 0)
    ways = -np.log(n + 1) - special.betaln(count + 1, rest + 1)
    chances = np.where(
        count <= n, np.exp(ways + special.betaln(count + a, rest + b) - special.betaln(a, b)), 0.0
    )
    within = count <= np.reshape(q, (-1, 1))
    return np.sum(chances * within, axis=1), np.sum(chances * ~within, axis=1)


def _gamma(q: Vector, log_mean: Vector, cv: Vector, _: Vector) -> Tails:
    scaled = q * np.exp(-log_mean) / cv**2
    return special.gammainc(cv**-2, scaled), special.gammaincc(cv**-2, scaled)


def _student(q: Vector, mean: Vector, scale: Vector, df: Vector) -> Tails:
    return special.stdtr(df, (q - mean) / scale), special.stdtr(df, (mean - q) / scale)


def _tweedie(q: Vector, log_mean: Vector, dispersion: Vector, power: Vector) -> Tails:
    """A sum over the Poisson number of gamma amounts. Where that is large, every few stand for the rest."""
    rate = (np.exp(log_mean * (2 - power)) / (dispersion * (2 - power)))[:, None]
    scaled = (np.maximum(q, 0) * np.exp(log_mean * (1 - power)) / (dispersion * (power - 1)))[:, None]
    stride = np.maximum(np.ceil(20 * np.sqrt(rate) / TERMS), 1)
    number = np.maximum(np.round(rate) - TERMS // 2 * stride, 1) + stride * np.arange(TERMS)
    chances = stride * np.exp(number * np.log(rate) - rate - special.gammaln(number + 1))
    shape = number * np.reshape((2 - power) / (power - 1), (-1, 1))
    below, above = (
        np.sum(chances * tail(shape, scaled), axis=1) for tail in (special.gammainc, special.gammaincc)
    )
    return _from_zero(q, below + np.exp(-rate[:, 0]), above)


def _from_zero(q: Vector, below: Vector, above: Vector) -> Tails:
    return np.where(q < 0, 0.0, below), np.where(q < 0, 1.0, above)


LAWS: tuple[Callable[..., Tails], ...]
LAWS = (_poisson, _binomial, _negative_binomial, _beta_binomial, _gamma, _student, _tweedie)
NORMAL = -1  # for which the predictor is the standardised residual itself


def values_of(distribution: Distribution, value: jax.Array) -> Values:
    """Of a distribution that is none of ours, the standardised residuals are taken to be normal."""
    from jjm.blocks import families  # NumPyro takes a second to load

    def of(law: Callable[..., Tails] | None, *fields: jax.typing.ArrayLike) -> Values:
        every = (LAWS.index(law) if law else NORMAL, *fields)
        return Values._make(jnp.broadcast_to(jnp.asarray(each, dtype=float), value.shape) for each in every)

    counted = (jnp.round(value) - 1, jnp.round(value))
    measured = (jnp.where(value > 0, value * (1 - NARROW), -1.0), value * (1 + NARROW))
    match distribution:
        case Multinomial():
            return of(_binomial, *_chain(value, distribution.expected, distribution.size))
        case DirichletMultinomial(size=size, theta=theta):
            return of(_beta_binomial, *_chain(value, distribution.expected, size, theta * size))
        case families.Poisson(mean=mean):
            return of(_poisson, jnp.log(mean + TINY), *counted, 0, 0, mean + value > 0)
        case families.Binomial(trials=trials, probability=share):
            logit = jnp.log(share + TINY) - jnp.log(1 - share + TINY)
            return of(_binomial, logit, *counted, jnp.round(trials), 0, trials > 0)
        case families.NegativeBinomial(mean=mean, size=size):
            return of(_negative_binomial, jnp.log(mean + TINY), *counted, size, 0, mean + value > 0)
        case families.Gamma(mean=mean, cv=cv):
            return of(_gamma, jnp.log(mean), *measured, cv, 0, True)
        case families.StudentT(mean=mean, scale=scale, df=df):
            return of(_student, mean, value - NARROW * scale, value + NARROW * scale, scale, df, True)
        case families.Tweedie(mean=mean, dispersion=dispersion, power=power):
            return of(_tweedie, jnp.log(mean), *measured, dispersion, power, True)
    exists = distribution.proper if isinstance(distribution, InSteps) else True
    sd = normal_sd(distribution)
    return of(None, distribution.residual(value), 0, 0, 0 if sd is None else sd, 0, exists)


def is_foreign(distribution: Distribution) -> bool:
    return not type(distribution).__module__.startswith("jjm.")


def normal_sd(distribution: Distribution) -> jax.Array | None:
    """The sd of values that are normal, or whose logs are. None for any others."""
    if isinstance(distribution, Normal | LogNormal | InSteps) and not is_foreign(distribution):
        return jnp.asarray(distribution.sd, dtype=float)
    return None


def _chain(
    observed: jax.Array, expected: jax.Array, size: jax.Array, concentration: jax.typing.ArrayLike = 0.0
) -> tuple[jax.Array, ...]:
    """The fields of `Values` after the law. Proportions are rounded to whole fish, keeping their total."""

    def by_row(setting: jax.typing.ArrayLike) -> jax.Array:
        return jnp.broadcast_to(setting, observed.shape[:-1])[..., None]

    def from_here(shares: jax.Array) -> jax.Array:
        """The share of this bin and all later ones, with a last of zero."""
        sums = jax.lax.cumsum(shares, axis=shares.ndim - 1, reverse=True)
        return jnp.concatenate([sums, jnp.zeros_like(sums[..., :1])], axis=-1) / (sums[..., :1] + TINY)

    left = jnp.round(jnp.maximum(jnp.round(by_row(size)), 1.0) * from_here(observed))
    trials, counts = left[..., :-1], left[..., :-1] - left[..., 1:]
    expected = jnp.broadcast_to(expected, observed.shape)
    share, rest = expected / jnp.sum(expected, axis=-1, keepdims=True), from_here(expected)
    logit = jnp.log(share + 1e-100) - jnp.log(rest[..., 1:] + 1e-100)
    exists = (by_row(size) > 0) & (rest[..., 1:] > 0) & (share + counts > 0)
    return logit, counts - 1, counts, trials, by_row(concentration) * rest[..., :-1], exists


def interval(values: Values, predictor: Vector) -> tuple[Vector, Vector, Vector]:
    """The chances below, within and above each value's interval, for values that have the same law."""
    tails = LAWS[int(np.ravel(values.law)[0])]
    if tails is not _student:
        predictor = np.clip(predictor, -WIDEST, WIDEST)
    with np.errstate(all="ignore"):
        below, not_below = tails(values.low, predictor, values.first, values.second)
        not_above, above = tails(values.high, predictor, values.first, values.second)
    return below, np.maximum(np.where(below < above, not_above - below, not_below - above), 0.0), above


def quantile(below: Vector, within: Vector, above: Vector, chance: Vector) -> Vector:
    """The normal score of a point at a `chance` share of the way through the interval."""
    lower, upper = np.maximum(below + chance * within, TINY), np.maximum(above + (1 - chance) * within, TINY)
    return np.where(lower < upper, special.ndtri(lower), -special.ndtri(upper))


def scores(values: Values, chance: Vector) -> Vector:
    """The residuals of values whose predictors are known."""
    found = np.array(values.predictor)
    for law in set(values.law.tolist()) - {NORMAL}:
        at = np.flatnonzero((values.law == law) & (values.exists > 0))
        for part in np.array_split(at, at.size // AT_ONCE + 1) if at.size else []:
            own = values.take(part)
            found[part] = quantile(*interval(own, own.predictor), chance[part])
    return np.where(values.exists > 0, found, np.nan)


def by_entry(problem: Problem, x: jax.Array) -> OrderedDict[str, Values]:
    data, result = problem.data, OrderedDict()
    for distribution in problem.distributions(x).values():
        value, weight = masked(distribution, data)
        result[distribution.of] = values_of(distribution.weighted(jnp.where(weight > 0, weight, 1.0)), value)
    return result


@program(once=True)
def describe(problem: Problem, x: jax.Array) -> tuple[OrderedDict[str, Values], dict[str, None]]:
    """The values of each entry, and as keys the names of any distributions that are the user's own."""
    foreign = filter(is_foreign, problem.distributions(x).values())
    return by_entry(problem, x), dict.fromkeys(type(each).__name__ for each in foreign)


def joined(entries: Mapping[str, Values], xp: ModuleType = jnp) -> Values:
    """The entries laid end to end."""
    return Values(
        *(xp.concatenate([each.ravel() for each in field]) for field in zip(*entries.values(), strict=True))
    )
