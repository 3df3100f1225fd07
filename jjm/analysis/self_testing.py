"""The self-test: simulate data from a fit, refit each set, and compare the estimates with the truth."""

from statistics import NormalDist
from typing import Any, Unpack

import jax
import numpy as np
import pandas as pd

from jjm.analysis.batch_table import BatchTable, Quantities, check_fit, failures, outcome, side_by_side
from jjm.analysis.sources import weights, with_entries
from jjm.engine import Fit, Model, Observed
from jjm.engine.batches.batch import Options, check_count, refit
from jjm.engine.compiling.program import program
from jjm.engine.definition.observations import spread_over
from jjm.engine.definition.problem import Problem
from jjm.engine.results.intervals import rise_for
from jjm.errors import InputError


class SelfTest(BatchTable):
    """One row for each derived value and estimated parameter. `runs` has one row a replicate."""

    runs: pd.DataFrame


@program(once=True)
def _draw(problem: Problem, x: jax.Array, seed: Any, replicate: Any) -> dict[str, jax.Array]:
    return problem.simulate(x, jax.random.fold_in(jax.random.key(seed), replicate))


def simulated(fit: Fit, seed: int, replicate: int) -> Model:
    """The model with its observations drawn anew about the fit. What did not count still does not."""
    entries = {}
    for name, drawn in jax.device_get(_draw(fit.model.problem, fit.estimate, seed, replicate)).items():
        weight = weights(fit, name)
        value = np.where(spread_over(weight, drawn) > 0, drawn, fit.model.observed(name).value)
        entries[name] = Observed(value, weight)
    return with_entries(fit.model, entries)


def self_test(
    fit: Fit,
    replicates: int = 100,
    *,
    seed: int = 0,
    level: float = 0.95,
    errors: bool = True,
    **options: Unpack[Options],
) -> SelfTest:
    """Bias, and the coverage of intervals from standard errors, with the fit as the truth.

    Only observation error is drawn: recruitments and other deviations stay as estimated. `relative_bias` is
    the median of estimate / truth − 1. Without `errors` there is no coverage, and no Hessian a replicate.
    """
    warnings = check_fit(fit, "self_test")
    rise_for(level)
    model, count = fit.model, check_count(replicates, "replicates", least=2)
    if not fit.pointwise:
        raise InputError(f"'{model.name}' declares no observations, so there is nothing to simulate")
    cells = [simulated(fit, seed, replicate) for replicate in range(count)]
    identity = [model], {"analysis": "self-test", "number of replicates": count, "seed": seed}
    identity[1]["base fit"] = f"{fit.objective:.4f}"
    results = refit(cells, origin=fit.estimate, errors=errors, identity=identity, **options)

    quantities, free = Quantities(model, fit.derived_values), np.flatnonzero(model.free)
    kept = quantities.until() | quantities.rows["year"].isna().to_numpy()

    def joined(derived: Any, parameters: Any) -> Any:
        elements = np.full(free.size, np.nan) if parameters is None else parameters[free]
        return np.concatenate([quantities.flat(derived)[kept], elements])

    truth, good = joined(fit.derived_values, fit.estimate), [each for each in results if each.converged]
    estimates = pd.DataFrame(
        np.reshape([joined(r.derived, r.estimate) for r in good], (len(good), truth.size))
    )
    se = pd.DataFrame(np.reshape([joined(r.derived_errors, r.errors) for r in good], estimates.shape))
    covered = ((estimates - truth).abs() <= NormalDist().inv_cdf((1 + level) / 2) * se).astype(float)
    names = [model.elements.names[i].removesuffix("]").partition("[")[::2] for i in free]
    rows = [
        quantities.rows.loc[kept, ["quantity", "label", "year"]],
        pd.DataFrame(names, columns=["quantity", "label"]),
    ]
    table = pd.concat(rows, ignore_index=True).assign(
        truth=truth,
        mean=estimates.mean(),
        bias=estimates.mean() - truth,
        relative_bias=(estimates / np.where(truth != 0, truth, np.nan) - 1).median(),
        sd=estimates.std(),
        mean_se=se.mean(),
        coverage=covered.where(se > 0).mean(),
        replicates=estimates.count(),
    )
    if errors and (bare := sum(each.errors is None for each in good)):
        warnings.append(f"{bare} converged replicates have no standard errors, and do not count in coverage.")
    runs = pd.DataFrame({"replicate": range(1, count + 1)}).join(pd.DataFrame(map(outcome, results)))
    runs = side_by_side({"outcome": runs, "quantities": quantities.headline([r.derived for r in results])})[0]
    warnings += failures(results, (f"replicate {n}" for n in runs["replicate"]), "replicates")
    return SelfTest.of(table, runs=runs, warnings=warnings)
