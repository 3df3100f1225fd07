"""From a specification's settings to the engine's parameters, bounds and priors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import register_dataclass

from jjm.engine.definition import priors
from jjm.errors import InputError
from jjm.models.catch_driven.spec import Prior, Setting

M_BOUNDS = (1e-3, 5.0)
STEEPNESS_BOUNDS = (0.201, 1.0)
SIGMA_BOUNDS = (1e-3, 10.0)
B0_BOUNDS = (1e-3, 1e5)  # as multiples of the largest catch


@register_dataclass
@dataclass(frozen=True)
class OfLog:
    """The density of ln x, where x has the given prior."""

    prior: Any

    def log_prob(self, log_x: jax.Array) -> jax.Array:
        return self.prior.log_prob(jnp.exp(log_x)) + log_x


def _prior(name: str, prior: Prior, as_log: bool) -> Any:
    density = priors.checked(name, priors.FAMILIES[prior.family](**prior.settings), ())
    if as_log and isinstance(density, priors.LogNormal):
        return priors.Normal(np.log(density.median), density.sd)
    return OfLog(density) if as_log else density


def _resolved(name: str, setting: Setting, start: float, low: float, high: float) -> tuple[float, ...]:
    """A start and bounds. The model's own bounds give way to whatever the user states."""
    stated = [x for x in (setting.value, setting.lower, setting.upper) if x is not None]
    if stated and min(stated) < low:
        low = min(stated) / 10
    if stated and max(stated) > high:
        high = max(stated) * 10
    if setting.prior and setting.prior.family == "beta":  # its density is not finite at or past its ends
        ends = setting.prior.settings.get("lower", 0.0), setting.prior.settings.get("upper", 1.0)
        inset = 1e-6 * (ends[1] - ends[0])
        low, high = max(low, ends[0] + inset), min(high, ends[1] - inset)
    low = low if setting.lower is None else setting.lower
    high = high if setting.upper is None else setting.upper
    if not low < high:
        raise InputError(f"the bounds of {name}, {low:g} and {high:g}, leave it no room.")
    if setting.value is not None:
        return setting.value, low, high
    inset = min(0.1 * (high - low), 0.1 * abs(start))
    return float(np.clip(start, low + inset, high - min(inset, 0.1 * abs(high)))), low, high


class Leaves:
    """The parameters of one model, gathered one leaf at a time. A leaf named `log_x` is set by x."""

    def __init__(self) -> None:
        self.start: dict[str, Any] = {}
        self.bounds: dict[str, tuple[Any, Any]] = {}
        self.phases: dict[str, Any] = {}
        self.priors: dict[str, Any] = {}
        self.dims: dict[str, tuple[str, ...]] = {}
        self.coords: dict[str, Sequence[Any]] = {}

    def add(
        self,
        name: str,
        settings: Setting | Mapping[Any, Setting],
        start: Any,
        bounds: tuple[Any, Any],
        *,
        dim: str = "",
        phase: int = 1,
    ) -> None:
        """A number, or a vector along `dim` from settings by label. An empty vector is left out."""
        each = {"": settings} if isinstance(settings, Setting) else settings
        if not each:
            return
        shape, as_log = (len(each),) if dim else (), name.startswith("log_")
        defaults = np.column_stack([np.broadcast_to(x, len(each)) for x in (start, *bounds)])
        rows = []
        for (label, setting), default in zip(each.items(), defaults, strict=True):
            element = f"{name}[{label}]" if dim else name
            natural = element.removeprefix("log_")
            rows.append(_resolved(natural, setting, *default))
            if setting.prior:
                self.priors[element] = _prior(natural, setting.prior, as_log)
        with np.errstate(divide="ignore"):
            value, lower, upper = (x.reshape(shape) for x in (np.log(rows) if as_log else np.array(rows)).T)
        self.start[name], self.bounds[name] = value, (lower, upper)
        self.phases[name] = np.reshape([phase * setting.estimate for setting in each.values()], shape)
        if dim:
            self.dims[name], self.coords[dim] = (dim,), list(each)

    def add_series(self, name: str, start: Any, dim: str, years: Any, *, phase: int = 1) -> None:
        """A vector by year that is estimated without bounds."""
        if len(years):
            self.start[name], self.phases[name] = np.broadcast_to(start, len(years)), phase
            self.dims[name], self.coords[dim] = (dim,), years

    def natural(self, name: str) -> Any:
        """The start of a leaf on the scale of its settings."""
        return np.exp(self.start[name]) if name.startswith("log_") else self.start[name]


def b0_bounds(largest_catch: Any) -> tuple[Any, Any]:
    return B0_BOUNDS[0] * largest_catch, B0_BOUNDS[1] * largest_catch


def ample_b0(catch: np.ndarray, productivity: float, depletion: float = 1.0) -> float:
    """The least size at which a stock that replaces this share of B0 a year loses under half its biomass."""
    sizes = catch.max() * np.geomspace(2, 2 * (catch.size + 1) / depletion, 60)
    deficit, worst = np.zeros(sizes.size), np.zeros(sizes.size)
    for taken in catch:
        deficit = np.maximum(deficit - productivity * sizes, 0.0) + taken
        worst = np.maximum(worst, deficit)
    return float(sizes[np.argmax(worst <= 0.5 * depletion * sizes)])
