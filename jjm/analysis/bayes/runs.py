"""Bayesian sensitivity runs: several posteriors' status and risk in one table."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jjm.analysis.bayes import power_scaling, status
from jjm.analysis.bayes.priors import prior_posterior
from jjm.engine import Fit, Model, fit
from jjm.engine.cluster import Lost, spread
from jjm.engine.sampling.groups import variables
from jjm.engine.sampling.posterior import Posterior
from jjm.engine.sampling.run import Options, draw
from jjm.engine.search import Progress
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
    powers: Mapping[str, float] | None = None


def _run(job: _Job, progress: Progress | None = None) -> Posterior | Lost:
    try:
        start = fit(job.source) if isinstance(job.source, Model) else job.source
        return draw(start, job.options, progress, job.powers)
    except InputError as error:  # one bad run must not cost the others
        return Lost(str(error))


def _run_all(jobs: Mapping[str, _Job], client: Any, report: Progress) -> dict[str, Posterior | Lost]:
    """On this machine one at a time, since each run's chains fill the cores."""
    results = {}
    if client is None:
        for name, job in jobs.items():
            results[name] = _run(job, lambda text, name=name: report(f"{name}: {text}"))  # type: ignore[misc]
        return results
    for number, result in spread(_run, jobs.values(), client):
        results[list(jobs)[number]] = result
        report(f"{len(results)} of {len(jobs)} runs")
    return results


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
    client: Any,
    report: Progress,
) -> BayesianSensitivity:
    """Sample each run that is not yet a posterior, and power-scale the one called `BASE`."""
    first = fit(runs[BASE]) if isinstance(runs[BASE], Model) else runs[BASE]
    runs, start = {**runs, BASE: first}, first if isinstance(first, Fit) else first.fit
    _check(runs, start, [*(quantities or ()), *risks], scaled)
    jobs = {name: _Job(run, options) for name, run in runs.items() if not isinstance(run, Posterior)}
    results: dict[str, Any] = {**runs, **_run_all(jobs, client, report)}
    if isinstance(base := results[BASE], Lost):
        raise InputError(f"the base run failed: {base.reason}")

    notes, weights, ks, jobs = [], {}, {}, {}
    if scaled and "powers" in base.diagnostics:
        raise InputError("this posterior is power-scaled already: start from the base run's")
    for part in scaled:
        terms = power_scaling.terms_of(base, part)
        if not np.ptp(density := power_scaling.log_density(base, terms)) > 0:
            notes.append(
                f"The base run's {part} holds only declared priors, which are scaled together as 'prior'."
                if part != "prior" and part in {term.component for term in start.model.priors}
                else f"The base run's {part} is flat, so it was not power-scaled."
            )
            continue
        for power in powers:
            name = f"{part}^{power:g}"
            share, ks[name] = power_scaling.importance_weights((power - 1) * density)
            results[name] = base
            if ks[name] <= power_scaling.largest_k(density.size):
                weights[name] = share
            else:
                report(f"{name}: Pareto k is {ks[name]:.2f}, so it is sampled afresh")
                jobs[name] = _Job(start, options, dict.fromkeys(terms, power))
    results |= _run_all(jobs, client, report)

    posteriors = {k: each for k, each in results.items() if not isinstance(each, Lost) and k not in weights}
    if quantities is None:
        quantities = [name for each in posteriors.values() for name in status.headline(each)]
    names, parts = list(dict.fromkeys([*quantities, *risks])), []
    for name, result in results.items():
        about = {
            "run": name,
            "method": "PSIS" if name in weights else "NUTS",
            "pareto_k": ks.get(name, np.nan),
        }
        if isinstance(result, Lost):
            notes.append(f"{name}: the run failed: {result.reason}")
            parts.append(pd.DataFrame([about | {"converged": False}]))
            continue
        checks = result.diagnostics
        notes += [] if name in weights else [f"{name}: {text}" for text in checks["warnings"]]
        rows = status.summarise(result, names, {**status.RISKS, **risks}, weights.get(name))
        notes += [
            f"{name}: {quantity} does not exist in {share:.1%} of the posterior; the rest is reported."
            for quantity, share in rows.loc[rows["missing"] > 0, ["quantity", "missing"]].to_numpy()
        ]
        parts.append(
            (rows if len(rows) else rows.reindex([0])).assign(**about, **{k: checks[k] for k in _CHECKS})
        )
    table = pd.concat(parts, ignore_index=True)
    table = table[["run", "method", *table.columns.drop(["run", "method"])]]
    against = {name: prior_posterior(each) for name, each in posteriors.items() if name not in ks}
    against = {name: each for name, each in against.items() if len(each)} or {BASE: against[BASE]}
    listed = pd.concat(against, names=["run", None]).reset_index("run").reset_index(drop=True)
    return BayesianSensitivity(table, listed, posteriors, notes)
