"""Surplus production as a share of B0, at a depletion x = B/B0."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


class Curve(NamedTuple):
    """A curve by its maximum: it yields `peak` × `rate` × B0 at a biomass of `peak` × B0."""

    form: str
    peak: Any
    rate: Any
    m: Any  # Pella and Tomlinson's exponent

    def surplus(self, x: Any) -> jax.Array:
        if self.form == "pella_tomlinson":  # m(x − x^m)/(m − 1), in a form that passes through Fox's m = 1
            return -self.rate * self.m * x * jnp.log(x) * _exprel((self.m - 1) * jnp.log(x))
        if self.form == "fox":
            return -self.rate * x * jnp.log(x)
        return self.rate * self.peak * (1 - ((x - self.peak) / (1 - self.peak)) ** 2)


def curve_of(form: str, p: Mapping[str, Any], *, intrinsic: bool = False) -> Curve:
    """Schaefer's r is the intrinsic rate of increase. Every other curve's is the harvest rate at MSY.

    With `intrinsic` it is m times that rate for every curve, as in JABBA and SPiCT. A parabola takes the m
    of the Pella–Tomlinson curve with its peak.
    """
    r = jnp.exp(p["log_r"])
    if form == "schaefer":
        return Curve(form, 0.5, r / 2, 2.0)
    if form == "fox":
        return Curve(form, math.exp(-1), r, 1.0)
    m = exponent(p["p"]) if form == "pella_tomlinson" or intrinsic else 2.0
    return Curve(form, p["p"], r / m if intrinsic else r, m)


def _exprel(u: jax.Array) -> jax.Array:
    """(e^u − 1)/u, with accurate derivatives at zero."""
    small = jnp.abs(u) < 1e-2
    safe = jnp.where(small, 1.0, u)
    series = 1 + u * (1 / 2 + u * (1 / 6 + u * (1 / 24 + u * (1 / 120 + u / 720))))
    return jnp.where(small, series, jnp.expm1(safe) / safe)


@jax.custom_jvp
def _log_exponent(target: jax.Array) -> jax.Array:
    """The u at which ln exprel(u) is `target`. That is convex and rising, so Newton's method cannot fail."""

    def step(_: Any, u: jax.Array) -> jax.Array:
        return u - (jnp.log(_exprel(u)) - target) / _slope(u)

    return jax.lax.fori_loop(0, 12, step, 2 * target)


def _slope(u: jax.Array) -> jax.Array:
    return jax.grad(lambda u: jnp.log(_exprel(u)))(u)


@_log_exponent.defjvp
def _log_exponent_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    u = _log_exponent(*primals)
    return u, tangents[0] / _slope(u)


def exponent(peak: Any) -> jax.Array:
    """The m of the Pella–Tomlinson curve whose maximum is at `peak` = m^(1/(1 − m))."""
    return jnp.exp(_log_exponent(-jnp.log(-jnp.log(peak))))
