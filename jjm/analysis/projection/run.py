"""`project`: from a fit or a posterior to the tables of advice."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jjm.analysis.projection import draws, feedback, paths, result, risk
from jjm.analysis.projection.keys import under
from jjm.analysis.projection.paths import Noise, Paths
from jjm.analysis.projection.result import Projection, Summary
from jjm.analysis.projection.scenarios import Scenario
from jjm.analysis.projection.settings import Settings, read_settings
from jjm.analysis.status import status_table
from jjm.engine import Fit
from jjm.engine.compiling import devices
from jjm.engine.compiling.runtime import on_all_cores
from jjm.engine.definition.problem import Problem
from jjm.engine.laplace import covering
from jjm.errors import InputError
from jjm.models.projection import BMSY_YEARS, Start

COLLAPSED = 0.05  # of the estimated stock
FEW = 0.005  # a share of the replicates that moves no risk by enough to mention


@devices.on_its_device
def project(
    fit: Any,
    *,
    f_multipliers: Any = None,
    fmsy_multipliers: Any = None,
    fbars: Any = None,
    catches: Any = None,
    rules: Any = None,
    last_limit: Any = None,
    interim: dict[str, Any] | None = None,
    years: int | None = None,
    risk_years: Any = None,
    replicates: int | None = None,
    seed: int | None = None,
    bmsy: Any = None,
    limit: float | None = None,
    options: dict[str, Any] | None = None,
    device: str | None = None,
    progress: Callable[[str], None] | None = None,
) -> Projection:
    """Project a fit or a posterior under any number of scenarios, by the delta method and by simulation.

    What is not given comes from the model file's [projection] table. With no scenario in either, they are
    0, 0.75, 1 and 1.25 times the last year's F, Fmsy, and the last year's catch.

    Args:
        f_multipliers: Multiples of the last year's F, one scenario each. 0 is no fishing.
        fmsy_multipliers: Multiples of the Fmsy of the conditions that are projected.
        fbars: Values of Fbar, in a list or by label. Each may be a list by year, whose last holds to the end.
        catches: Scenarios, in a list or by label. Each is a total catch, a list of totals by year whose last
            holds to the end, or a dict of either by fleet or by stock, in which one not named takes 0.
        rules: Catch rules, in a list or by label: `jjm.AnnexK`, `HockeyStick`, `PowerRamp`, `TriggerRule`,
            `IndexRule`, or a pure JAX function from what has been seen to a total catch or a dict by fleet.
        last_limit: The last agreed catch limit, from which rules start: a total, or a dict by fleet or by
            stock. By default the last year's catch.
        interim: The first year's fishing in every scenario: `{"f": 1}` for a multiple of the last year's F,
            `{"fbar": 0.3}` or `{"catch": 900}`.
        years: How many years to project.
        risk_years: The calendar years of the risk table, by default 2, 6 and 10 years after the last.
        replicates: How many to simulate, 1,000 by default. All scenarios share their random numbers.
        bmsy: In place of the model's own: a value, a dict by stock, the fit of a base run, or "dynamic" for
            Bmsy/B0 times each year's stock without fishing.
        limit: The share of B0 that the performance table gives the risk of falling below, 0.2 by default.
        options: Settings of the kind of model, such as `autocorrelation`.
        device: "cpu" or "gpu". By default, what JAX chooses.
        progress: Called with a line of text at each stage.
    """
    posterior, fit = (fit, fit.fit) if hasattr(fit, "draws") and hasattr(fit, "fit") else (None, fit)
    if not isinstance(fit, Fit):
        raise InputError(f"jjm.project takes a fit or a posterior, not {fit!r}: make one with jjm.fit")
    asked = {
        "f_multipliers": f_multipliers,
        "fmsy_multipliers": fmsy_multipliers,
        "fbars": fbars,
        "catches": catches,
        "rules": rules,
        "last_limit": last_limit,
        "interim": interim,
        "risk_years": risk_years,
    }
    asked |= {"years": years, "replicates": replicates, "seed": seed, "bmsy": bmsy, "limit": limit}
    model, report = fit.model, progress or (lambda text: None)
    settings = read_settings(model, asked | {"options": options})
    projector, future = settings.projector, settings.last_year + 1 + np.arange(settings.years)
    problem = paths.problem_of(model, projector, settings.bmsy)
    spread = draws.spread(covering(fit, paths.start_at, problem))
    converged = bool(fit.converged if posterior is None else getattr(posterior, "converged", True))
    notes = _caveats(fit, posterior is not None, converged, spread is not None)

    report("delta method")
    start = jax.tree.map(lambda leaf: leaf[..., 0], paths.starts(problem, fit.estimate[None]))
    settings = _checked(settings, start, notes)
    notes += feedback.review(problem, start, settings.scenarios, projector)
    summaries = _by_delta_method(problem, fit, spread, start, settings)

    simulated: dict[str, Paths] = {}
    b0 = None
    if settings.replicates:
        report(f"{settings.replicates:,} replicates")
        random, *streams = np.random.default_rng(settings.seed).spawn(3)
        if posterior is not None:
            each = paths.starts(problem, draws.posterior_draws(posterior, settings.replicates, random))
        elif spread is not None:
            vectors, caveats = draws.normal_draws(fit, spread, settings.replicates, random)
            each, notes = paths.starts(problem, vectors), notes + caveats
        else:
            each = jax.tree.map(lambda leaf: np.repeat(leaf[..., None], settings.replicates, axis=-1), start)
        simulated, more = _by_simulation(problem, each, settings, streams, int(future[0]), notes)
        summaries, b0 = summaries + more, each.b0
        if posterior is None:
            notes += _collapsed_draws(summaries[0], next(iter(simulated.values())), projector.measure)
    notes += _shortfalls(summaries)

    source = "posterior" if posterior is not None else "normal approximation" if spread else "estimates"
    fmsy = _fmsy(start, settings)
    kobe = risk.kobe_table(summaries, projector, future, fmsy)
    bmsy_years = settings.options.get("bmsy_years", BMSY_YEARS)
    return Projection(
        series=result.series_table(summaries, projector, future),
        risk=risk.risk_table(summaries, projector, future, settings.risk_years, fmsy),
        performance=result.performance_table(simulated, projector, fit, b0, settings.limit),
        kobe=kobe,
        kobe_matrix=risk.kobe_matrix(kobe, summaries, settings.scenarios, projector),
        warnings=notes,
        converged=converged,
        settings={"model": model.name, "parameters": source, **_record(settings)},
        _status=partial(status_table, fit if posterior is None else posterior, settings.bmsy, bmsy_years),
        _paths=simulated,
        _coords={"year": future, "stock": list(projector.stocks), "fleet": list(projector.fleets)},
    )


def _record(settings: Settings) -> dict[str, Any]:
    plain = ("last_year", "years", "risk_years", "replicates", "seed", "limit", "interim", "options")
    return {key: getattr(settings, key) for key in plain} | {
        "measure": settings.projector.measure,
        "conditions": settings.projector.conditions,
        "bmsy": settings.bmsy.values,
        "bmsy_basis": settings.bmsy.basis,
        "scenarios": [scenario.label for scenario in settings.scenarios],
    }


def _fmsy(start: Start, settings: Settings) -> Any:
    """Each stock's Fmsy or its stated proxy, and NaN where there is neither."""
    if start.fmsy is None:
        return np.full(start.b0.shape, np.nan)
    return np.where((start.has_fmsy > 0) | bool(settings.projector.bmsy_proxy), start.fmsy, np.nan)


def _caveats(fit: Fit, sampled: bool, converged: bool, has_covariance: bool) -> list[str]:
    """What the projection's uncertainty leaves out."""
    notes = []
    which = "The delta method holds" if sampled else "The delta method and the replicates hold"
    if not converged:
        notes.append(f"The {'posterior' if sampled else 'fit'} that this starts from has not converged.")
    if not has_covariance and fit.model.free.any():
        notes.append(
            f"The fit has no covariance. {which} the parameters at their estimates, so errors and risks are "
            f"understated.{' Project from a posterior to include their uncertainty.' * (not sampled)}"
        )
    elif fit.on_bound:
        at = [fit.model.elements.names.index(name) for name in fit.on_bound]
        notes.append(f"{which} what is on a bound at its estimate: {fit.model.elements.listing(at)}.")
    return notes


def _checked(settings: Settings, start: Start, notes: list[str]) -> Settings:
    """The settings less any default scenario that this fit cannot have."""
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(start)):
        raise InputError(
            "this fit cannot be projected: the state of its stock in the last year is not finite."
        )
    stocks, proxy = np.array(settings.projector.stocks), settings.projector.bmsy_proxy
    if proxy and settings.bmsy.values is None:
        notes.append(f"This model has no MSY, so {proxy} stands in for Bmsy. Give `bmsy` for another value.")
    if not proxy and (lacking := stocks[start.has_bmsy == 0]).size:
        notes.append(
            f"A yield curve behind the Bmsy of {', '.join(lacking)} has no maximum, so the stock at its end "
            "stands in for Bmsy, and the chance of being above it means little. Give `bmsy` a value."
        )
    kept = [scenario for scenario in settings.scenarios if scenario.kind != "fmsy"]
    if (lacking := stocks[start.has_fmsy == 0]).size and len(kept) < len(settings.scenarios):
        cause = f"there is no Fmsy to project at, as the yield curve of {', '.join(lacking)} has no maximum."
        if proxy:
            cause = "there is no Fmsy to project at, as this model has no MSY."
        if settings.chosen:
            raise InputError(cause, place="fmsy_multipliers")
        notes.append(cause[0].upper() + cause[1:])
        return settings._replace(scenarios=kept)
    if settings.projector.sharing and len(kept) < len(settings.scenarios):
        notes.append(
            f"{', '.join(settings.projector.sharing)} share a fishery, which at Fmsy takes the lowest of "
            "theirs. Only that species settles at its MSY."
        )
    return settings


def _by_delta_method(
    problem: Problem, fit: Fit, spread: draws.Spread | None, start: Start, settings: Settings
) -> list[Summary]:
    projector, scenarios = settings.projector, [each for each in settings.scenarios if each.rule is None]
    directions = paths.start_directions(problem, fit.estimate, start, spread if scenarios else None)
    noise = Noise(
        np.zeros((settings.years, projector.normals)), np.full((settings.years, projector.uniforms), 0.5)
    )

    def run(scenario: Scenario) -> Summary:
        found = paths.delta_method(problem, start, directions, noise, scenario)
        return result.delta_summary(scenario.label, *found, projector.measure, start.bmsy)

    return on_all_cores(run, scenarios) if scenarios else []


def _by_simulation(
    problem: Problem, start: Start, settings: Settings, streams: list[Any], first_year: int, notes: list[str]
) -> tuple[dict[str, Paths], list[Summary]]:
    projector, count = settings.projector, settings.replicates
    # Years come first, so that a longer projection begins as a shorter one does.
    normal = streams[0].standard_normal((settings.years, projector.normals, count))
    shared = jax.device_put(
        (start, Noise(normal, streams[1].random((settings.years, projector.uniforms, count))))
    )
    failed = np.zeros(count, dtype=bool)

    def run(scenario: Scenario) -> tuple[Paths, Summary]:
        with under(f"rules.{scenario.label}" if scenario.rule else ""):
            if scenario.rule is None:
                path = paths.simulate(problem, shared[0], shared[1], scenario)
            else:
                path = feedback.simulate(problem, shared[0], shared[1], scenario, projector, first_year)
            broken = np.any(
                [~np.isfinite(each).all(axis=1) for each in path.values() if each.ndim > 2], axis=0
            )
            # The rule is at fault only where the stock was sound in the year before.
            sound = np.vstack([np.ones((1, count), dtype=bool), ~np.logical_or.accumulate(broken)[:-1]])
            if (years := np.nonzero(~np.isfinite(path.pop("advice", 0.0)) & sound)[0]).size:
                raise InputError(
                    f"the catch for {first_year + years[0]} is not a finite number. "
                    "An index is NaN in the years that it was not observed: use jnp.nanmean and the like."
                )
        if broken.any():
            failed[broken.any(axis=0)] = True
            path = {name: np.where(np.isfinite(each), each, 0.0) for name, each in path.items()}
        return path, result.simulated_summary(scenario.label, path, projector.measure, start.bmsy)

    done = on_all_cores(run, settings.scenarios)
    if failed.any():
        notes.append(
            f"{failed.sum():,} of {count:,} replicates were not finite, and count as a stock that is gone."
        )
    uses_fmsy = any(scenario.kind == "fmsy" for scenario in settings.scenarios)
    curveless = int(np.any((start.has_bmsy == 0) | ((start.has_fmsy == 0) & uses_fmsy), axis=0).sum())
    if curveless and not projector.bmsy_proxy:
        notes.append(
            f"In {curveless:,} of {count:,} replicates a yield curve has no maximum, "
            "and its end stands in for Fmsy and Bmsy."
        )
    return {summary.scenario: path for path, summary in done}, [summary for _, summary in done]


def _collapsed_draws(summary: Summary, path: Paths, measure: str) -> list[str]:
    """Normal draws fall off a curved ridge of the likelihood, to stocks that the past catches would empty."""
    gone = np.any(path[measure][0] < COLLAPSED * summary.series[measure][0, 0, :, None], axis=0)
    note = (
        f"In {gone.sum():,} of {gone.size:,} replicates the parameters drawn give a stock that has collapsed "
        "before the projection starts. The normal approximation is poor here, and overstates the risks: "
        "run `jjm sample` and project from the posterior."
    )
    return [note] * bool(gone.mean() > FEW)


def _shortfalls(summaries: list[Summary]) -> list[str]:
    short = list(dict.fromkeys(each.scenario for each in summaries if (each.shortfall > 0).any()))
    listed = ", ".join(f"'{label}'" for label in short[:3]) + f" and {len(short) - 3} more" * (len(short) > 3)
    return [f"The stock cannot always supply the catch under {listed}: see the shortfalls."] * bool(short)
