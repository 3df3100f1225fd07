"""Bayesian sensitivity runs: several posteriors' status and risk in one table."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jjm.analysis.bayes import power_scaling, status
from jjm.analysis.bayes.priors import prior_posterior
from jjm.engine import Fit, Model, fit
from jjm.engine.batches.cluster import Lost, spread
from jjm.engine.compiling import devices
from jjm.engine.optimising.search import Progress
from jjm.engine.sampling.groups import variables
from jjm.engine.sampling.lockstep import Lockstep, in_lockstep
from jjm.engine.sampling.posterior import Posterior
from jjm.engine.sampling.run import Options, draw
from jjm.errors import InputError, suggest

BASE = "base"
_CHECKS = ("converged", "max_rhat", "min_ess_bulk", "divergences")
_SHOWN = ["run", "method", "quantity", "label", "q5", "q50", "q95", "risk", "probability", "converged"]

Run = Any  # a Model, a Fit or a Posterior


@dataclass(repr=False, eq=False)
class BayesianSensitivity:
    table: pd.DataFrame  # one row for each run and quantity, the base first
    prior_posterior: pd.DataFrame  # one row for each sampled run and parameter with a prior
    posteriors: dict[str, Posterior]  # of the runs that were sampled
    warnings: list[str]

    @property
    def converged(self) -> bool:
        return bool(self.table["converged"].all())

    def _shown(self) -> pd.DataFrame:
        order = self.table.groupby(["quantity", "label"], sort=False, dropna=False).ngroup()
        return self.table.loc[order.sort_values(kind="stable").index, _SHOWN]

    def __repr__(self) -> str:
        text = self._shown().to_string(index=False, float_format="{:.5g}".format, na_rep="-")
        return "\n".join([text, *(f"Warning: {each}" for each in self.warnings)])

    def _repr_html_(self) -> str:
        notes = pd.DataFrame({"Warnings": self.warnings}).to_html(index=False) if self.warnings else ""
        return self._shown().to_html(index=False, float_format="{:.5g}".format, na_rep="-") + notes


class _Job(NamedTuple):
    source: Model | Fit
    options: Options
    device: str | None
    powers: Mapping[str, float] | None = None


def _fitted(source: Model | Fit) -> Fit | Lost:
    try:
        return fit(source) if isinstance(source, Model) else source
    except InputError as error:  # one bad run must not cost the others
        return Lost(str(error))


def _sampled(
    job: _Job, start: Fit | Lost, progress: Progress | None, lockstep: Lockstep | None
) -> Posterior | Lost:
    if isinstance(start, Lost):
        return start
    try:
        with devices.using(job.device):
            return draw(start, job.options, progress, job.powers, lockstep)
    except InputError as error:
        return Lost(str(error))


def _run(job: _Job, progress: Progress | None = None) -> Posterior | Lost:
    return _sampled(job, _fitted(job.source), progress, None)


def _run_all(
    jobs: Mapping[str, _Job], device: str | None, client: Any, report: Progress
) -> dict[str, Posterior | Lost]:
    """On a CPU one at a time, since each run's chains fill the cores. On an accelerator, together."""
    if client is not None:
        results = {}
        for number, result in spread(_run, jobs.values(), client):
            results[list(jobs)[number]] = result
            report(f"{len(results)} of {len(jobs)} runs")
        return results

    def reporter(name: str) -> Progress:
        return lambda text: report(f"{name}: {text}")

    if not devices.is_accelerator(devices.available(device)[0]):
        return {name: _run(job, reporter(name)) for name, job in jobs.items()}
    runs = [partial(_sampled, job, _fitted(job.source), reporter(name)) for name, job in jobs.items()]
    return dict(zip(jobs, in_lockstep(runs), strict=True))


def model_of(run: Run) -> Model:
    return run if isinstance(run, Model) else run.model if isinstance(run, Fit) else run.fit.model


def _check(runs: Mapping[str, Run], base: Fit, quantities: Iterable[str], scaled: Iterable[str]) -> None:
    """Refuse what can be refused before any chain runs."""
    for name, run in runs.items():
        if not model_of(run).free.any():
            raise InputError(f"in run '{name}' every parameter is fixed, so there is nothing to sample")
    known = {
        *variables(base).values(),
        *(leaf for run in runs.values() for leaf in _estimated(model_of(run))),
    }
    for name in quantities:
        if name not in known:
            raise InputError(f"'{name}' is neither estimated nor derived. {suggest(name, sorted(known))}")
    terms = [*base.components, "prior", power_scaling.LIKELIHOOD]
    for name in scaled:
        if name not in terms:
            raise InputError(f"there is no term '{name}' to scale. {suggest(name, terms)}")


def _estimated(model: Model) -> list[str]:
    return [name for name, at in model.layout.positions.items() if model.free[at].any()]


def compare(
    runs: Mapping[str, Run],
    *,
    scaled: Sequence[str],
    powers: Sequence[float],
    quantities: Sequence[str] | None,
    risks: Mapping[str, status.Risk],
    options: Options,
    device: str | None,
    client: Any,
    report: Progress,
) -> BayesianSensitivity:
    """Sample each run that is not yet a posterior, and power-scale the one called `BASE`."""
    first = fit(runs[BASE]) if isinstance(runs[BASE], Model) else runs[BASE]
    runs, start = {**runs, BASE: first}, first if isinstance(first, Fit) else first.fit
    _check(runs, start, [*(quantities or ()), *risks], scaled)
    jobs = {name: _Job(run, options, device) for name, run in runs.items() if not isinstance(run, Posterior)}
    results: dict[str, Any] = {**runs, **_run_all(jobs, device, client, report)}
    base = results[BASE]
    if isinstance(base, Lost):
        raise InputError(f"the base run failed: {base.reason}")

    scaling = _power_scaled(base, scaled, powers, report)
    results |= dict.fromkeys(scaling.pareto_k, base)
    afresh = {name: _Job(start, options, device, each) for name, each in scaling.afresh.items()}
    results |= _run_all(afresh, device, client, report)

    posteriors = {
        name: each
        for name, each in results.items()
        if not (isinstance(each, Lost) or name in scaling.weights)
    }
    if quantities is None:
        quantities = [name for each in posteriors.values() for name in status.headline(each)]
    table, notes = _tabulate(results, scaling, list(dict.fromkeys([*quantities, *risks])), risks)
    unscaled = {name: each for name, each in posteriors.items() if name not in scaling.pareto_k}
    return BayesianSensitivity(table, _priors_against(unscaled), posteriors, [*scaling.notes, *notes])


class _Scaling(NamedTuple):
    """The power-scaled runs, by name."""

    pareto_k: dict[str, float]
    weights: dict[str, np.ndarray]  # of the base's draws, where importance sampling can be trusted
    afresh: dict[str, dict[str, float]]  # the power of each term, where it cannot
    notes: list[str]


def _power_scaled(
    base: Posterior, parts: Sequence[str], powers: Sequence[float], report: Progress
) -> _Scaling:
    if parts and "powers" in base.diagnostics:
        raise InputError("this posterior is power-scaled already: start from the base run's")
    scaling = _Scaling({}, {}, {}, [])
    for part in parts:
        terms = power_scaling.terms_of(base, part)
        density = power_scaling.log_density(base, terms)
        if not np.ptp(density) > 0:
            scaling.notes.append(_why_flat(part, base.fit.model))
            continue
        for power in powers:
            name = f"{part}^{power:g}"
            weights, k = power_scaling.importance_weights((power - 1) * density)
            scaling.pareto_k[name] = k
            if k <= power_scaling.largest_k(density.size):
                scaling.weights[name] = weights
            else:
                report(f"{name}: Pareto k is {k:.2f}, so it is sampled afresh")
                scaling.afresh[name] = dict.fromkeys(terms, power)
    return scaling


def _why_flat(part: str, model: Model) -> str:
    if part != "prior" and part in {term.component for term in model.priors}:
        return f"The base run's {part} holds only declared priors, which are scaled together as 'prior'."
    return f"The base run's {part} is flat, so it was not power-scaled."


def _tabulate(
    results: Mapping[str, Posterior | Lost],
    scaling: _Scaling,
    quantities: list[str],
    risks: Mapping[str, status.Risk],
) -> tuple[pd.DataFrame, list[str]]:
    """The rows of every run, and its warnings."""
    parts, notes = [], []
    for name, result in results.items():
        weights = scaling.weights.get(name)
        method = "NUTS" if weights is None else "PSIS"
        about = {"run": name, "method": method, "pareto_k": scaling.pareto_k.get(name, np.nan)}
        if isinstance(result, Lost):
            notes.append(f"{name}: the run failed: {result.reason}")
            parts.append(pd.DataFrame([about | {"converged": False}]))
            continue
        checks = result.diagnostics
        if weights is None:
            notes += [f"{name}: {text}" for text in checks["warnings"]]
        rows = status.summarise(result, quantities, {**status.RISKS, **risks}, weights)
        notes += [
            f"{name}: {quantity} does not exist in {share:.1%} of the posterior; the rest is reported."
            for quantity, share in rows.loc[rows["missing"] > 0, ["quantity", "missing"]].to_numpy()
        ]
        if rows.empty:
            rows = rows.reindex([0])
        parts.append(rows.assign(**about, **{key: checks[key] for key in _CHECKS}))
    table = pd.concat(parts, ignore_index=True)
    return table[["run", "method", *table.columns.drop(["run", "method"])]], notes


def _priors_against(posteriors: Mapping[str, Posterior]) -> pd.DataFrame:
    tables = {name: prior_posterior(each) for name, each in posteriors.items()}
    tables = {name: each for name, each in tables.items() if len(each)} or {BASE: tables[BASE]}
    return pd.concat(tables, names=["run", None]).reset_index("run").reset_index(drop=True)
