"""Power-scaling by Pareto-smoothed importance sampling (Kallioinen, Paananen, Bürkner and Vehtari 2024)."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from jjm.engine.sampling.diagnostics import arviz
from jjm.engine.sampling.posterior import IS_TREE, Posterior
from jjm.errors import InputError, suggest

LIKELIHOOD = "likelihood"


def terms_of(posterior: Posterior, scaled: str) -> list[str]:
    """The terms of the objective that "prior", "likelihood" or a component's name stands for."""
    objective = posterior.group_data("objective")
    names = [str(name) for name in objective["term"].values]
    if scaled in names:
        return [scaled]
    if scaled != LIKELIHOOD:
        raise InputError(f"there is no term '{scaled}' to scale. {suggest(scaled, [*names, LIKELIHOOD])}")
    return [name for name, counts in zip(names, objective[LIKELIHOOD].values, strict=True) if counts]


def log_density(posterior: Posterior, terms: Sequence[str]) -> Any:
    """Those terms' log density [chain, draw]."""
    return -posterior.group_data("objective")["value"].sel(term=list(terms)).sum("term").values


def _psis(log_ratios: Any, efficiency: float) -> tuple[Any, Any]:
    if not IS_TREE:
        return arviz.psislw(log_ratios, efficiency)
    from arviz_stats.base import array_stats

    return array_stats.psislw(log_ratios, efficiency)


@cache
def _sign() -> float:
    """ArviZ 1 negates what it is given and 0.23 does not. Asking is safer than going by the version."""
    smoothed = _psis(np.linspace(0.0, 1.0, 100), 1.0)[0]
    return float(np.sign(smoothed[-1] - smoothed[0]))


def importance_weights(log_ratios: Any) -> tuple[Any, float]:
    """Smoothed weights [chain × draw] that sum to one, and their Pareto k: infinite if there is none."""
    ratios = np.exp(log_ratios - log_ratios.max())
    efficiency = float(arviz.ess(ratios, method="mean")) / ratios.size
    try:
        with np.errstate(all="ignore"):
            smoothed, k = _psis(_sign() * log_ratios.ravel(), min(np.nan_to_num(efficiency, nan=1.0), 1.0))
    except ValueError:  # too few draws for a tail
        return ratios.ravel() / ratios.sum(), np.inf
    return np.exp(smoothed) / np.exp(smoothed).sum(), float(k) if np.isfinite(k) else np.inf


def largest_k(count: int) -> float:
    """The Pareto k above which so many weights cannot be trusted (Vehtari and others 2024)."""
    return float(min(1 - 1 / np.log10(count), 0.7))
