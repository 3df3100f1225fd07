"""Retrospective analysis: refits without the last years, and Mohn's (1999) rho."""

from typing import Unpack

import numpy as np
import pandas as pd

from jjm.analysis.batch_table import BatchTable, Quantities, check_fit, failures, outcome, side_by_side
from jjm.engine import Fit, Model
from jjm.engine.batches.batch import Options, check_count, refit
from jjm.engine.definition.peeling import Rule, check_rule

MOST_NAMED = 8
RULES = {
    "calendar": "cuts every series at the same date",
    "series": "cuts each series back from its own end, as JJM, SAM and SPiCT do",
}


class Retro(BatchTable):
    """The series of each peel up to its last year. `peels` has one row a peel, with that year's values."""

    rho: pd.DataFrame
    peels: pd.DataFrame
    rule: Rule
    _printed = ("rho",)


def peeled(model: Model, years: int, rule: Rule | None) -> Model:
    """`model.peel`, which a user's subclass may have written to take the years alone."""
    return model.peel(years) if rule in (None, model.peel_rule) else model.peel(years, rule)


def retro(
    fit: Fit, peels: int = 5, *, rule: Rule | None = None, errors: bool = False, **options: Unpack[Options]
) -> Retro:
    """Refit without the last 0, 1, … `peels` years.

    The `rule` "calendar" cuts every series at the same date, and "series" cuts each back from its own end.
    The default is "series" for a state-space model, and otherwise "calendar".
    Peel 0 has the base fit's standard errors. With `errors`, every peel has its own.
    """
    warnings = check_fit(fit, "retro")
    model, numbers = fit.model, range(check_count(peels, "peels") + 1)
    rule = check_rule(model.peel_rule if rule is None else rule)
    deepest = peeled(model, peels, rule)  # refuses too many before the rest are built
    cells = [*(peeled(model, number, rule) for number in numbers[:-1]), deepest]
    warnings += _where_rules_differ(model, peels, rule)
    # Checkpoints from before there was a choice name no rule.
    design = {"analysis": "retro", "number of peels": peels, "rule": None if rule == "calendar" else rule}
    results = refit(cells, origin=fit.estimate, errors=errors, identity=([model], design), **options)
    if results[0].converged and abs(results[0].objective - fit.objective) > 1e-3:
        warnings.append(
            f"Peel 0 reaches {results[0].objective:.4f}, and the base fit {fit.objective:.4f}. "
            "Rho is measured from peel 0."
        )
    elif not errors:
        results[0].derived_errors = fit.derived_errors

    quantities, last = Quantities(model, fit.derived_values), [cell.last_year for cell in cells]
    summary = pd.DataFrame({"peel": numbers, "last_year": last}).join(pd.DataFrame(map(outcome, results)))
    series = [
        quantities.series(r, year).assign(peel=n) for n, r, year in zip(numbers, results, last, strict=True)
    ]
    table = summary[["peel", "last_year"]].merge(pd.concat(series), how="left")
    table = table.merge(summary[["peel", "objective", "converged"]])
    latest = [quantities.headline([r.derived], year) for r, year in zip(results, last, strict=True)]
    summary = side_by_side({"outcome": summary, "quantities": pd.concat(latest)})[0]
    warnings += failures(results, (f"peel {number}" for number in numbers), "peels")
    rho = mohns_rho(table).assign(rule=rule)
    return Retro.of(table, rho=rho, peels=summary, rule=rule, warnings=warnings)


def _where_rules_differ(model: Model, peels: int, rule: Rule) -> list[str]:
    """A warning that names the series of which the other rule would drop other rows."""
    other: Rule = "series" if rule == "calendar" else "calendar"
    names: dict[str, None] = {}
    for number in range(1, peels + 1):
        ours, theirs = model.kept_rows(number, rule), model.kept_rows(number, other)
        for entry, labels in model.labels.items():
            differs = (ours[entry] != theirs[entry]) & (np.asarray(model.observed(entry).weight) > 0)
            sources = np.broadcast_to(labels.source, differs.shape)[differs]
            names |= dict.fromkeys(f"{labels.kind}:{source}" for source in sources)
    if not names:
        return []
    listed = ", ".join(list(names)[:MOST_NAMED])
    if len(names) > MOST_NAMED:
        listed += f" and {len(names) - MOST_NAMED} more"
    return [
        f"These peels follow the {rule} rule, which {RULES[rule]}. The {other} rule (--rule {other}) "
        f"{RULES[other]}, and would drop other data of {listed}. Rho can differ much between the two, "
        "so compare it only with one made by the same rule."
    ]


def mohns_rho(table: pd.DataFrame) -> pd.DataFrame:
    """The mean over converged peels of (peel − peel 0) / peel 0, each in the peel's last year.

    Where a survey follows the last catch, F has no value in the last year, and the year before is taken.
    """
    keys, good = ["quantity", "stock"], table[table["converged"]].dropna(subset="year")
    empty = good[(good["year"] == good["last_year"]) & good["estimate"].isna()]
    lagging = empty.merge(empty.loc[empty["peel"] == 0, keys])[[*keys, "peel"]].assign(lag=1)
    good = good.merge(lagging, how="left")
    ends = good[(good["peel"] > 0) & (good["year"] == good["last_year"] - good["lag"].fillna(0))]
    pairs = ends.merge(good[good["peel"] == 0], on=[*keys, "year"], suffixes=("", "_0"))
    pairs["error"] = (pairs["estimate"] / pairs["estimate_0"] - 1).replace([np.inf, -np.inf], np.nan)
    rho = pairs.groupby(keys)["error"].agg(rho="mean", peels="count").reset_index()
    rho = table[keys].dropna().drop_duplicates().merge(rho, how="left")
    return rho.assign(peels=rho["peels"].fillna(0).astype(int))
