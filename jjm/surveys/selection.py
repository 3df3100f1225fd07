"""Forward selection of terms, by the rule of Vignaux and Gilbert (1993), that of Taylor (1999), or AIC."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from jjm.surveys.linear import Products, Sweep

RULES = ("aic", "vignaux", "taylor")
LEAST_IMPROVEMENT = 0.05  # Vignaux and Gilbert: as a share of the sum of squares already explained
LARGEST_P = 1e-5  # Taylor
_TINY = 1e-300

Trial = dict[str, Any]


def _aic(rows: float, sse: float, rank: int) -> float:
    """Up to a constant, as R's `step` prints it."""
    return float(rows * np.log(max(sse / rows, _TINY)) + 2 * rank)


def _trial(sweep: Sweep, name: str, step: int) -> Trial:
    gain, df = sweep.gain(name)
    rows, sse = sweep.products.rows, max(sweep.sse - gain, 0)
    left = rows - sweep.rank - df
    f = gain / df / max(sse / left, _TINY) if df and left > 0 else np.nan
    r2 = 1 - sse / sweep.total if sweep.total > 0 else 0.0
    aic = _aic(rows, sse, sweep.rank + df)
    return {
        "step": step,
        "term": name,
        "df": df,
        "ss": gain,
        "r2": r2,
        "aic": aic,
        "f": f,
        "p": fdtrc(df, left, f),
    }


def improves(before: float, after: float) -> bool:
    """Vignaux and Gilbert's rule, on R² before and after a term."""
    return after > before and after - before >= LEAST_IMPROVEMENT * before


def plateau(r2: Sequence[float]) -> int:
    """How many terms Taylor keeps: up to the last rise of rounded R² before two terms without one."""
    percent, count = np.round(100 * np.asarray(r2)), 1
    for i in range(1, len(percent)):
        if percent[i] > percent[count - 1]:
            count = i + 1
        elif i > count:
            break
    return count


def forward(products: Products, forced: Sequence[str], candidates: Sequence[str], rule: str) -> list[Trial]:
    """Every trial of a term, with the `outcome` 'forced', 'chosen' or 'passed over'."""
    sweep, trials, waiting = Sweep(products), [], list(candidates)
    for step, name in enumerate(forced, 1):
        trials.append(_trial(sweep, name, step) | {"outcome": "forced"})
        sweep.add(name)
    for step in range(len(forced) + 1, len(forced) + len(candidates) + 1):
        ready = [name for name in waiting if not set(products.needs[name]) & set(waiting)]
        tried: list[Trial] = [_trial(sweep, name, step) | {"outcome": "passed over"} for name in ready]
        trials += tried
        usable = [trial for trial in tried if np.isfinite(trial["f"])]
        if not usable or sweep.sse <= 1e-12 * sweep.total:
            break
        if rule == "vignaux":
            best = max(usable, key=lambda trial: trial["r2"])
            if not improves(1 - sweep.sse / sweep.total, best["r2"]):
                break
        else:
            best = min(usable, key=lambda trial: trial["aic"])
            if best["aic"] >= _aic(products.rows, sweep.sse, sweep.rank):
                break
        best["outcome"] = "chosen"
        sweep.add(best["term"])
        waiting.remove(best["term"])
    return trials


def entered(trials: Sequence[Trial]) -> list[Trial]:
    return [trial for trial in trials if trial["outcome"] in ("forced", "chosen")]


def _prune(products: Products, model: list[Trial]) -> None:
    """Taylor's steps 3 and 4: a sequential analysis of variance, then the plateau of R²."""
    full = products.solve([trial["term"] for trial in model])
    left = products.rows - len(full.kept)
    needed: set[str] = set()  # by an interaction that stays
    for trial in reversed(model):
        p = (
            fdtrc(trial["df"], left, trial["ss"] / trial["df"] / max(full.sse / left, _TINY))
            if trial["outcome"] == "chosen"
            else 0.0
        )
        if p > LARGEST_P and trial["term"] not in needed:
            trial["outcome"] = "removed: not significant"
        else:
            needed.update(products.needs[trial["term"]])
    model = entered(model)
    last_forced = sum(trial["outcome"] == "forced" for trial in model) - 1
    r2 = [trial["r2"] for trial in forward(products, [trial["term"] for trial in model], [], "aic")]
    for trial in model[last_forced + plateau(r2[last_forced:]) :]:
        trial["outcome"] = "removed: no gain in r2"


def select(
    products: Products, forced: Sequence[str], candidates: Sequence[str], rule: str
) -> tuple[list[str], pd.DataFrame]:
    """The model's terms in their order of entry, and the step table. The year is always among them."""
    if rule == "vignaux":  # the year competes with the rest, and comes last if it is not chosen
        trials = forward(products, forced, ["year", *candidates], rule)
        if "year" not in (names := [trial["term"] for trial in entered(trials)]):
            last = forward(products, [*names, "year"], [], rule)[-1]
            trials.append(last | {"step": trials[-1]["step"] + 1})
    else:
        trials = forward(products, ["year", *forced], candidates, rule)
    if rule == "taylor":
        _prune(products, entered(trials))
    return [trial["term"] for trial in entered(trials)], pd.DataFrame(trials)
