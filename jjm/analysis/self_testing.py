"""The self-test: simulate data from a fit, refit each set, and compare the estimates with the truth."""

from statistics import NormalDist
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jjm.analysis.batch_table import BatchTable, Quantities, check_fit, failures, outcome, side_by_side
from jjm.analysis.simulating import Simulator
from jjm.engine import Fit
from jjm.engine.batches.batch import Options, check_count, refit
from jjm.engine.definition.layout import Vector
from jjm.engine.results.intervals import rise_for
from jjm.errors import InputError


class SelfTest(BatchTable):
    """One row for each derived value and estimated parameter. `runs` has one row a replicate."""

    runs: pd.DataFrame


def self_test(
    fit: Fit,
    replicates: int = 100,
    *,
    seed: int = 0,
    level: float = 0.95,
    errors: bool = True,
    draw_effects: bool = True,
    **options: Unpack[Options],
) -> SelfTest:
    """Bias, and the coverage of intervals from standard errors, with the fit as the truth.

    Random effects are drawn afresh from their declared densities, unless `draw_effects` is false. Each
    replicate is compared with its own truth, and `truth` is their mean. Penalised deviations stay as
    estimated. `relative_bias` is the median of estimate / truth − 1, and `sd` is that of estimate − truth.
    Without `errors` there is no coverage, and no Hessian a replicate.
    """
    warnings = check_fit(fit, "self_test")
    rise_for(level)
    model, count = fit.model, check_count(replicates, "replicates", least=2)
    if not fit.pointwise:
        raise InputError(f"'{model.name}' declares no observations, so there is nothing to simulate")
    simulator = Simulator(fit, seed, draw_effects)
    truths = [simulator.truth(replicate) for replicate in range(count)]
    cells = [simulator.observed(truth.x, replicate) for replicate, truth in enumerate(truths)]
    warnings += simulator.warnings(truths)
    identity = [model], {"analysis": "self-test", "number of replicates": count, "seed": seed}
    identity[1]["base fit"] = f"{fit.objective:.4f}"
    identity[1]["random effects"] = "drawn afresh" if simulator.drawn.any() else None
    results = refit(cells, origin=fit.estimate, errors=errors, identity=identity, **options)

    quantities, free = Quantities(model, fit.derived_values), np.flatnonzero(model.free)
    kept = quantities.until() | quantities.rows["year"].isna().to_numpy()

    def joined(derived: Any, parameters: Any) -> Any:
        elements = np.full(free.size, np.nan) if parameters is None else parameters[free]
        return np.concatenate([quantities.flat(derived)[kept], elements])

    def by_replicate(rows: list[Vector]) -> pd.DataFrame:
        return pd.DataFrame(np.reshape(rows, (len(rows), kept.sum() + free.size)))

    good = [each for each in results if each.converged]
    known = [truth for truth, each in zip(truths, results, strict=True) if each.converged]
    truth = by_replicate([joined(each.derived, each.x) for each in known])
    estimates = by_replicate([joined(each.derived, each.estimate) for each in good])
    se = by_replicate([joined(each.derived_errors, each.errors) for each in good])
    covered = ((estimates - truth).abs() <= NormalDist().inv_cdf((1 + level) / 2) * se).astype(float)
    names = [model.elements.names[i].removesuffix("]").partition("[")[::2] for i in free]
    rows = [
        quantities.rows.loc[kept, ["quantity", "label", "year"]],
        pd.DataFrame(names, columns=["quantity", "label"]),
    ]
    table = pd.concat(rows, ignore_index=True).assign(
        truth=truth.mean().where(truth.nunique() > 1, joined(truths[0].derived, truths[0].x)),
        mean=estimates.mean(),
        bias=(estimates - truth).mean(),
        relative_bias=(estimates / truth.where(truth != 0) - 1).median(),
        sd=(estimates - truth).std(),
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
