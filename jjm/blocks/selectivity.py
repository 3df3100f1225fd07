"""Selectivity curves, on the log scale."""

from typing import Any

import jax
import numpy as np

LOG_19 = float(np.log(19.0))  # a logistic curve goes from 50% to 95% over this many units
DOME_LIFT = 0.102586589  # −ln(0.95²), so that a double logistic whose limbs meet at 95% peaks near one


def log_logistic(x: Any, x50: Any, slope: Any) -> jax.Array:
    return jax.nn.log_sigmoid(slope * (x - x50))


def log_double_logistic(x: Any, up: Any, up_width: Any, down: Any, down_width: Any) -> jax.Array:
    """A dome that is half way up at `up` and half way down at `down`. A width spans 50% to 95%."""
    return log_logistic(x, up, LOG_19 / up_width) + log_logistic(x, down, -LOG_19 / down_width) + DOME_LIFT
