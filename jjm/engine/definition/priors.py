"""Priors. Any NumPyro distribution, or a function that gives a log density, serves as well as these."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import register_dataclass

from jjm.engine.definition.layout import fill
from jjm.errors import InputError

HALF_LOG_TWO_PI = 0.5 * float(np.log(2 * np.pi))


@register_dataclass
@dataclass(frozen=True)
class Normal:
    mean: Any
    sd: Any

    def log_prob(self, x: jax.Array) -> jax.Array:
        return -0.5 * ((x - self.mean) / self.sd) ** 2 - jnp.log(self.sd) - HALF_LOG_TWO_PI


@register_dataclass
@dataclass(frozen=True)
class LogNormal:
    """The density of x where ln x is normal, with standard deviation `sd`."""

    median: Any
    sd: Any

    def log_prob(self, x: jax.Array) -> jax.Array:
        return Normal(jnp.log(self.median), self.sd).log_prob(jnp.log(x)) - jnp.log(x)


@register_dataclass
@dataclass(frozen=True)
class Penalty:
    """½((x − centre)/sd)², with no constant: a normal prior as ADMB models write it."""

    centre: Any
    sd: Any

    def log_prob(self, x: jax.Array) -> jax.Array:
        return -0.5 * ((x - self.centre) / self.sd) ** 2


@register_dataclass
@dataclass(frozen=True)
class LogPenalty:
    """½(ln(x/centre)/sd)², with no constant and no 1/x, so that its mode is `centre`."""

    centre: Any
    sd: Any

    def log_prob(self, x: jax.Array) -> jax.Array:
        return -0.5 * (jnp.log(x / self.centre) / self.sd) ** 2


@register_dataclass
@dataclass(frozen=True)
class MedianPenalty(LogPenalty):
    """A lognormal prior with the median `centre`. A fit leaves out its 1/x, as JJM does; a posterior not."""


@register_dataclass
@dataclass(frozen=True)
class Beta:
    """A beta distribution stretched over `lower` to `upper`."""

    a: Any
    b: Any
    lower: Any = 0.0
    upper: Any = 1.0

    def log_prob(self, x: jax.Array) -> jax.Array:
        from jax.scipy.stats import beta

        return beta.logpdf(x, self.a, self.b, self.lower, self.upper - self.lower)


@register_dataclass
@dataclass(frozen=True)
class Gamma:
    shape: Any
    rate: Any

    def log_prob(self, x: jax.Array) -> jax.Array:
        from jax.scipy.stats import gamma

        return gamma.logpdf(x, self.shape, scale=1 / self.rate)


@register_dataclass
@dataclass(frozen=True)
class Flat:
    """No prior: flat in the parameter as the model states it, within its bounds."""

    def log_prob(self, x: jax.Array) -> jax.Array:
        return jnp.zeros_like(x)


FAMILIES: dict[str, type] = {
    "normal": Normal,
    "lognormal": LogNormal,
    "penalty": Penalty,
    "log_penalty": LogPenalty,
    "beta": Beta,
    "gamma": Gamma,
    "flat": Flat,
}
_POSITIVE: dict[type, list[str]] = {
    Normal: ["sd"],
    LogNormal: ["median", "sd"],
    Penalty: ["sd"],
    LogPenalty: ["centre", "sd"],
    Beta: ["a", "b"],
    Gamma: ["shape", "rate"],
}


def checked(selector: str, prior: Any, shape: tuple[int, ...]) -> Any:
    """A user's prior, its settings spread over the elements so that one family shares a program."""
    if type(prior) not in FAMILIES.values():
        if not hasattr(prior, "log_prob") and not callable(prior):
            raise InputError(
                f"the prior of '{selector}' must be one of jjm.priors, a NumPyro distribution "
                f"or a function that gives a log density, not {prior!r}"
            )
        return prior
    settings = {f.name: np.array(fill(selector, getattr(prior, f.name), shape)) for f in fields(prior)}
    for name, value in settings.items():
        positive = name in _POSITIVE[type(prior)]
        if not np.isfinite(value).all() or (positive and (value <= 0).any()):
            raise InputError(f"the prior of '{selector}' needs a finite{' positive' * positive} {name}")
    return type(prior)(**settings)


def _support(prior: Any) -> Any:
    """A NumPyro distribution's support, or None. In a compiled program its own density ignores it."""
    support = getattr(prior, "support", None)
    return support if hasattr(support, "event_dim") else None


def limits(prior: Any) -> tuple[Any, Any] | None:
    """The ends of a NumPyro distribution's range, if it has any."""
    support = _support(prior)
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if not hasattr(support, "lower_bound") and not hasattr(support, "upper_bound"):
        return None
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


@register_dataclass
@dataclass(frozen=True)
class PriorTerm:
    """One prior over some elements of the parameter vector, and the component that it counts towards."""

    positions: Any
    prior: Any
    counts: Any  # per position; false where another prior has taken over or the element is fixed
    component: str = field(default="prior", metadata={"static": True})

    def as_stated(self) -> "PriorTerm":
        """The prior as a density, for a posterior."""
        if not isinstance(self.prior, MedianPenalty):
            return self
        return replace(self, prior=LogNormal(self.prior.centre, self.prior.sd))

    def loss(self, vector: Any) -> jax.Array:
        """Minus the log density: per position, or one number for a joint prior."""
        log_density = getattr(self.prior, "log_prob", self.prior)(vector[self.positions])
        if (support := _support(self.prior)) is not None and limits(
            self.prior
        ) is None:  # else bounds hold it
            log_density = jnp.where(support(vector[self.positions]), log_density, -jnp.inf)
        elementwise = jnp.shape(log_density) == jnp.shape(self.counts)
        return jnp.where(self.counts if elementwise else jnp.any(self.counts), -log_density, 0.0)
