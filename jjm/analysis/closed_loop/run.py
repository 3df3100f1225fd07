"""`closed_loop`: from a fit, an operating model and some rules to the table that compares them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

import jax
import numpy as np

from jjm.analysis.batch_table import check_fit
from jjm.analysis.closed_loop import advising, result
from jjm.analysis.closed_loop.assessment import Assessment, check_refittable
from jjm.analysis.closed_loop.operating import OperatingModel, other_data
from jjm.analysis.closed_loop.options import Checked, check
from jjm.analysis.closed_loop.result import ClosedLoop
from jjm.analysis.closed_loop.sampling import Key, Series, schedule
from jjm.analysis.closed_loop.trial import Design, Trial
from jjm.analysis.projection import draws, feedback, paths
from jjm.analysis.projection.keys import under
from jjm.analysis.projection.rules import IndexRule
from jjm.analysis.projection.run import COLLAPSED, FEW
from jjm.analysis.projection.scenarios import Scenario
from jjm.engine import Fit
from jjm.engine.batches.batch import Options
from jjm.engine.batches.cluster import connect
from jjm.engine.laplace import covering
from jjm.engine.sampling.posterior import Posterior
from jjm.errors import InputError


def closed_loop(
    fit: Fit | Posterior,
    rules: Any = None,
    *,
    operating: Fit | Posterior | None = None,
    last_limit: float | Mapping[str, float] | None = None,
    years: int | None = None,
    replicates: int = 50,
    lag: int = 0,
    implementation_error: float = 0.0,
    sampling: Mapping[str, int] | None = None,
    exact: bool = False,
    seed: int | None = None,
    bmsy: Any = None,
    limit: float | None = None,
    options: Mapping[str, Any] | None = None,
    **batch: Unpack[Options],
) -> ClosedLoop:
    """Test catch rules on a simulated stock, which they know only through its data.

    Each year the fleets take the catch and new data are simulated. For a rule that reads the stock, the model
    of `fit` is then refitted in every replicate. A refit that fails keeps last year's advice, and is counted.
    `rules`, `last_limit`, `years`, `seed`, `bmsy`, `limit` and `options` are as for `jjm.project`.

    Args:
        fit: The assessment. A posterior stands for its fit, and is then the operating model too.
        operating: The fit or posterior that stands for the truth, if that is not `fit`.
        lag: Years by which the data are late. With 0, each year's catch rests on data up to the year before.
        implementation_error: The sd of the log of the catch over the limit. On average the two are equal.
        sampling: The years between future observations, by fleet, kind of data or KIND:FLEET. 0 ends a
            series. By default each keeps its recent spacing, unless it has ended.
        exact: Observe everything without error.
        checkpoint: A folder in which refits are saved as they finish, and from which a run resumes.
        thorough: In every refit also try the starts of a separate fit, and check the Hessian.
    """
    source = fit if operating is None else operating
    fit, truth_fit = getattr(fit, "fit", fit), getattr(source, "fit", source)
    notes = check_fit(fit, "closed_loop")
    with under("operating"):
        check_fit(truth_fit, "closed_loop")
    if unknown := sorted(batch.keys() - Options.__annotations__.keys()):
        raise TypeError(f"closed_loop() got an unexpected keyword argument '{unknown[0]}'")
    arguments = {"rules": rules, "last_limit": last_limit, "years": years, "replicates": replicates}
    arguments |= {"seed": seed, "bmsy": bmsy, "limit": limit, "options": options}
    arguments |= {"lag": lag, "implementation_error": implementation_error}
    checked = check(fit.model, truth_fit.model, arguments)
    settings, report = checked.assessed, batch.get("progress") or (lambda text: None)
    future = settings.last_year + 1 + np.arange(settings.years)

    base = advising.view_of(fit.model, fit.estimate, settings.options, settings.bmsy)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(base.start)):
        raise InputError(
            "this fit cannot be projected: the state of its stock in the last year is not finite."
        )
    notes += feedback.review(base.problem, base.start, settings.scenarios, settings.projector)
    needs = {}
    for scenario in settings.scenarios:
        with under(f"rules.{scenario.label}"):
            needs[scenario.label] = feedback.needs(base.problem, base.start, scenario, settings.projector)
            if needs[scenario.label].stock:
                check_refittable(fit.model)
    refitted = any(each.stock for each in needs.values())
    series = schedule(fit.model, settings.projector, settings.last_year, refitted, sampling or {})
    if settings.interim is not None:
        notes.append("The closed loop leaves out the model file's `interim` year. `lag` takes its place.")
    notes += _unobserved(settings.scenarios, series)

    report("drawing the operating model")
    random, *streams = np.random.default_rng(settings.seed).spawn(5)
    truth, parameters = _operating_model(source, checked, random, streams[:3], exact, notes)
    with under("operating"):
        truth.check_gives([key for key, each in series.items() if each.every], fit.model)
    sd = checked.implementation_error
    about = {"model": fit.model.name, "operating": truth_fit.model.name, "parameters": parameters}
    about |= {key: getattr(settings, key) for key in ("last_year", "years", "replicates", "seed", "limit")}
    about |= {"lag": checked.lag, "implementation_error": sd, "exact": bool(exact)}
    about |= {"options": checked.operating.options, "scenarios": list(needs)}
    folder = batch.pop("checkpoint", None)
    with connect(batch.get("client")) as client:
        design = Design(
            settings=settings,
            years=future,
            truth=truth,
            fleets=checked.fleets,
            sampling=series,
            base=base,
            assessment=Assessment(fit, future, series) if refitted else None,
            lag=checked.lag,
            overrun=np.exp(sd * streams[3].standard_normal((future.size, settings.replicates)) - sd**2 / 2),
            batch={**batch, "client": client, "thorough": bool(batch.get("thorough"))},
            folder=None if folder is None else Path(folder),
            identity={"analysis": "closed loop"} | {f"setting '{key}'": each for key, each in about.items()},
            report=report,
        )
        trials = {}
        for number, scenario in enumerate(settings.scenarios):
            with under(f"rules.{scenario.label}"):
                trials[scenario.label] = Trial(design, scenario, needs[scenario.label], number).run()
    about |= {"measure": truth.projector.measure, "units": dict(truth_fit.model.units)}
    converged = bool(fit.converged and source.converged)
    return result.assemble(trials, design, truth_fit, notes, settings=about, converged=converged)


def _operating_model(
    source: Fit | Posterior,
    checked: Checked,
    random: np.random.Generator,
    streams: Sequence[np.random.Generator],
    exact: bool,
    notes: list[str],
) -> tuple[OperatingModel, str]:
    """The operating model, and where its parameters come from. They are drawn as in a projection."""
    fit, settings = getattr(source, "fit", source), checked.operating
    problem, count = paths.problem_of(fit.model, settings.projector, settings.bmsy), settings.replicates
    spread = draws.spread(covering(fit, paths.start_at, problem)) if source is fit else None
    if source is not fit:
        vectors, parameters = draws.posterior_draws(source, count, random), "posterior"
    elif spread is not None:
        (vectors, caveats), parameters = (
            draws.normal_draws(fit, spread, count, random),
            "normal approximation",
        )
        notes += caveats
    else:
        vectors, parameters = np.tile(fit.estimate, (count, 1)), "estimates"
        if fit.model.free.any():
            notes.append(
                "The operating model's fit has no covariance, so every replicate has the same parameters and "
                "risks are understated. Use a posterior to include their uncertainty."
            )
    if not source.converged and (source is not fit or settings is not checked.assessed):
        notes.append("The operating model has not converged.")
    truth = OperatingModel(fit.model, settings, problem, vectors, streams, exact)
    if spread is not None:
        notes += _collapsed(truth, fit)
    notes += other_data(checked.assessed.projector, settings.projector)
    return truth, parameters


def _collapsed(truth: OperatingModel, fit: Fit) -> list[str]:
    """Normal draws fall off a curved ridge of the likelihood, to stocks that the past catches would empty."""
    estimated = advising.view_of(fit.model, fit.estimate, truth.options, None).ssb
    gone = np.any(~(truth.first_ssb >= COLLAPSED * estimated[:, None]), axis=0)
    if gone.mean() <= FEW:
        return []
    return [
        f"In {gone.sum():,} of {gone.size:,} replicates the parameters drawn give a stock that has collapsed "
        "already, which overstates the risks. Run `jjm sample`, and make the posterior the operating model."
    ]


def _unobserved(scenarios: Sequence[Scenario], series: Mapping[Key, Series]) -> list[str]:
    """Warnings about indices that a built-in rule waits for in vain."""
    going = [name for (kind, name), each in series.items() if kind == "index" and each.every]
    if series and not going:
        return ["No index is observed in future, as all have ended. Revive one with `sampling`."]
    notes = []
    for scenario in scenarios:
        rule = scenario.rule
        followed = [rule.index] if isinstance(rule, IndexRule) else getattr(rule, "indices", ())
        if ended := [name for name in followed if name not in going]:
            notes.append(
                f"'{scenario.label}' follows {', '.join(ended)}, of which there are no future observations. "
                "Ask for some with `sampling`."
            )
    return notes
