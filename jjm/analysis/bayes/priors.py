"""Alternative priors, and each prior set against its posterior."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid, trapezoid

from jjm.engine import Model
from jjm.engine.definition import priors
from jjm.engine.definition.layout import Vector, fill
from jjm.engine.sampling.posterior import Posterior
from jjm.engine.sampling.support import Support
from jjm.errors import InputError

# In posterior sds from its centre: close steps there, and far enough for any proper prior.
GRID = np.sinh(np.linspace(-20, 20, 8001))
INSET = 1e-9  # a density may be infinite at the end of its range, so a bound stands this share inside


def with_priors(model: Model, given: Mapping[str, Any]) -> Model:
    """The model with these priors. Their parameters are estimated, within the range that the prior has."""
    for name, prior in given.items():
        name, prior = _on_estimated_scale(model, name, prior)
        at = model.elements.find(name)
        lower, upper, start = _room(model, name, prior)
        if (start != model.start[at]).any():
            # `fix` only moves the start. With `keep_prior`, a model does not take it for a value that is set.
            model = model.with_priors({name: priors.Flat()}).fix({name: start}, keep_prior=True)
        model = model.with_priors({name: prior})
        if (lower > model.lower[at]).any() or (upper < model.upper[at]).any():
            model = model.with_bounds({name: (lower, upper)})
        if not model.free[at].all():
            model = model.release([name])
    return model


def _on_estimated_scale(model: Model, name: str, prior: Any) -> tuple[str, Any]:
    """A lognormal prior on `x` is a normal one on `log_x`, where that is what the model estimates."""
    leaf = name.partition("[")[0].strip()
    if leaf in model.elements.labels or f"log_{leaf}" not in model.elements.labels:
        return name, prior
    if not isinstance(prior, priors.LogNormal):
        raise InputError(f"the model estimates log_{leaf}: give that a prior, or give {leaf} a lognormal one")
    priors.checked(name, prior, model.elements.find(f"log_{name}").shape)
    return f"log_{name}", priors.Normal(np.log(prior.median), prior.sd)


def _room(model: Model, name: str, prior: Any) -> tuple[Vector, Vector, Vector]:
    """The parameter's bounds within the range of a prior, and a start between them."""
    at = model.elements.find(name)
    priors.checked(name, prior, at.shape)
    lower, upper = (ends[at] for ends in model.stated_bounds or (model.lower, model.upper))
    start = fallback = model.start[at]
    if (ends := priors.limits(prior)) is not None:  # `Model.with_priors` narrows the bounds to these
        return lower, upper, np.clip(start, *(fill(name, end, at.shape) for end in ends))
    if isinstance(prior, priors.Beta):
        inset = INSET * np.subtract(prior.upper, prior.lower)
        lower, upper = np.maximum(lower, prior.lower + inset), np.minimum(upper, prior.upper - inset)
        fallback = (lower + upper) / 2
    elif isinstance(prior, priors.LogNormal | priors.LogPenalty | priors.Gamma):
        first, second = vars(prior).values()
        fallback = np.minimum(np.divide(first, second) if isinstance(prior, priors.Gamma) else first, upper)
        lower = np.maximum(lower, INSET * fallback)
    if not np.all(lower < upper):
        raise InputError(f"the prior of '{name}' has no room within that parameter's bounds")
    return lower, upper, np.where((lower <= start) & (start <= upper), start, fallback)


class Marginal(NamedTuple):
    name: str
    draws: Any  # [chain × draw]
    grid: Any  # [points], ascending
    density: Any  # [points], of the prior within the bounds


def marginals(posterior: Posterior) -> list[Marginal]:
    """Each estimated element that has a proper prior of its own. Any density will do: it is integrated."""
    model, found = posterior.fit.model, {}
    terms, draws = model.problem.unpack()[1], posterior.draws.reshape(-1, model.free.size)
    for term in map(priors.PriorTerm.as_stated, terms):
        at, counts = np.ravel(term.positions), np.ravel(term.counts & model.free[term.positions])
        if not (own := at[counts]).size:
            continue
        support = Support.around(np.median(draws[:, own], axis=0), model.lower[own], model.upper[own])
        with np.errstate(divide="ignore"):
            low, middle, high = support.unconstrain(np.quantile(draws[:, own], [0.16, 0.5, 0.84], axis=0))[0]
        grids = np.tile(draws[0], (GRID.size, 1))
        grids[:, own] = jax.vmap(support.constrain)(middle + np.outer(GRID, (high - low) / 2))[0]
        losses = np.asarray(jax.vmap(term.loss)(grids)).reshape(GRID.size, -1)
        if losses.shape[1] != at.size:  # a joint prior
            continue
        for position, loss in zip(own, losses[:, counts].T, strict=True):
            grid, first = np.unique(grids[:, position], return_index=True)
            keep = np.isfinite(grid) & np.isfinite(loss[first]) & (np.abs(grid) < 1e100)
            if keep.sum() < 3:
                continue
            grid, loss = grid[keep], loss[first][keep]
            density = np.exp(loss.min() - loss)
            density /= trapezoid(density, grid)
            open_ends = np.isinf([model.lower[position], model.upper[position]])
            if not (density[[0, -1]] * np.abs(grid[[0, -1]] - draws[0, position]) > 1e-4)[open_ends].any():
                found[position] = Marginal(model.elements.names[position], draws[:, position], grid, density)
    return [found[position] for position in sorted(found)]


def prior_posterior(posterior: Posterior) -> pd.DataFrame:
    """One row for each estimated parameter with a prior: the prior within its bounds, and the posterior.

    `contraction` is one less the ratio of their variances, near 0 where the data said little. `shift` is how
    far the mean moved, in the prior's sds; a large one is a conflict between the prior and the data.
    """
    if not isinstance(posterior, Posterior):
        raise InputError("jjm.prior_posterior takes a posterior: make one with jjm.sample")
    rows, levels = [], [0.05, 0.5, 0.95]
    for name, draws, grid, density in marginals(posterior):
        mean = trapezoid(grid * density, grid)
        sd = np.sqrt(trapezoid((grid - mean) ** 2 * density, grid))
        before = mean, sd, *np.interp(levels, cumulative_trapezoid(density, grid, initial=0), grid)
        after = draws.mean(), draws.std(ddof=1), *np.quantile(draws, levels)
        rows.append((name, *before, *after, 1 - (after[1] / sd) ** 2, (after[0] - mean) / sd))
    figures = ["mean", "sd", "q5", "q50", "q95"]
    columns = ["parameter", *(f"prior_{each}" for each in figures), *figures, "contraction", "shift"]
    return pd.DataFrame(rows, columns=columns)
