"""The probability of each quadrant of the Kobe plot, from draws or from a normal distribution.

Red is below Bmsy and above Fmsy, yellow only the first, orange only the second, and green neither.
"""

import numpy as np
from scipy.special import ndtr

from jjm.models.spec import Floats

QUADRANTS = ["p_green", "p_yellow", "p_orange", "p_red"]
ROUNDING = 1e-9  # a stock that is fished at Fmsy is not above it
CERTAIN = 40.0  # standard errors
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


def counted(stock_ratio: Floats, f_ratio: Floats) -> dict[str, Floats]:
    """Shares of the draws along the last axis. One with a missing ratio is in no quadrant."""
    high, low = stock_ratio >= 1, stock_ratio < 1
    light, heavy = f_ratio <= 1 + ROUNDING, f_ratio > 1 + ROUNDING
    inside = (high & light, low & light, high & heavy, low & heavy)
    return {name: each.mean(axis=-1) for name, each in zip(QUADRANTS, inside, strict=True)}


def standardised(margin: Floats, se: Floats) -> Floats:
    """A margin in standard errors. One that has no error is certain."""
    known = se < ROUNDING
    return np.where(known, CERTAIN * np.sign(margin + ROUNDING), margin / np.where(known, 1.0, se))


def _both_below(h: Floats, k: Floats, correlation: Floats) -> Floats:
    """The bivariate normal distribution function, as an integral over the correlation's arcsine."""
    end = np.arcsin(correlation)
    angle, x, y = end[..., None] * (_NODES + 1) / 2, h[..., None], k[..., None]
    density = np.exp(-(x**2 + y**2 - 2 * x * y * np.sin(angle)) / (2 * np.cos(angle) ** 2))
    return ndtr(h) * ndtr(k) + end * (density @ _WEIGHTS) / (4 * np.pi)


def normal(
    stock_margin: Floats, f_margin: Floats, stock_se: Floats, f_se: Floats, covariance: Floats
) -> dict[str, Floats]:
    """From normal margins, each positive above its reference point."""
    high, light = standardised(stock_margin, stock_se), standardised(-f_margin, f_se)
    varies = (stock_se >= ROUNDING) & (f_se >= ROUNDING)
    correlation = np.clip(np.where(varies, covariance, 0.0) / np.where(varies, stock_se * f_se, 1.0), -1, 1)
    green = _both_below(high, light, -correlation)
    shares = (green, ndtr(light) - green, ndtr(high) - green, 1 - ndtr(high) - ndtr(light) + green)
    return {name: np.clip(each, 0, 1) for name, each in zip(QUADRANTS, shares, strict=True)}
