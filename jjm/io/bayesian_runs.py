"""`jjm.bayesian_sensitivity`: from priors, values and model files as people state them to named runs."""

import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np

from jjm.analysis.bayes.priors import with_priors
from jjm.analysis.bayes.runs import BASE, BayesianSensitivity, Run, compare, model_of
from jjm.analysis.bayes.status import parse_risks
from jjm.engine import Fit, Model
from jjm.engine.batches.cluster import connect
from jjm.engine.compiling import devices
from jjm.engine.definition.priors import FAMILIES
from jjm.engine.optimising.search import Progress
from jjm.engine.sampling.posterior import Posterior
from jjm.engine.sampling.run import Options
from jjm.errors import InputError, suggest
from jjm.io.load import load
from jjm.io.stored.fit import open_fit
from jjm.io.stored.posterior import is_stored_posterior, open_posterior


def parse_prior(text: str) -> Any:
    """A prior from text such as `lognormal(0.28, 0.2)`, with the arguments of its class in `jjm.priors`."""
    if not (found := re.fullmatch(r"\s*(\w+)\s*(?:\((.*)\))?\s*", text)):
        raise InputError(f"'{text}' is not a prior of the form FAMILY(A,B), such as lognormal(0.28,0.2).")
    if (family := FAMILIES.get(found[1].lower())) is None:
        raise InputError(f"there is no prior family '{found[1]}'. {suggest(found[1], FAMILIES)}")
    try:
        return family(*(float(each) for each in (found[2] or "").split(",") if each.strip()))
    except (TypeError, ValueError):
        form = f"{found[1].lower()}({', '.join(each.name for each in fields(family))})"
        raise InputError(f"'{text}' does not have the numbers of {form}.") from None


def _prior_name(prior: Any) -> str:
    for name, family in FAMILIES.items():
        if type(prior) is family and is_dataclass(prior):
            settings = [getattr(prior, each.name) for each in fields(prior)]
            return f"{name}({', '.join(f'{x:g}' if np.ndim(x) == 0 else '…' for x in settings)})"
    return str(getattr(prior, "__name__", type(prior).__name__))


def open_run(source: Any) -> Run:
    """A model, fit or posterior as it is, or the one that a file holds or an example's name stands for."""
    if isinstance(source, Model | Fit | Posterior):
        return source
    if not isinstance(source, str | PathLike):
        raise InputError(f"a run is a model, a fit, a posterior or a file's name, not {source!r}")
    if is_stored_posterior(source):
        return open_posterior(source)
    return open_fit(source) if str(source).lower().endswith(".nc") else load(source)


def _each(values: Any) -> list[Any]:
    several = isinstance(values, list | tuple | range) or (isinstance(values, np.ndarray) and values.ndim)
    return list(values) if several else [values]


def _other_priors(model: Model, priors: Mapping[str, Any]) -> Iterator[tuple[str, Model]]:
    for name, given in priors.items():
        for each in _each(given):
            prior = parse_prior(each) if isinstance(each, str) else each
            changed = with_priors(model, {name: prior})
            yield f"{name} ~ {_prior_name(prior)}", changed


def _other_values(model: Model, fixed: Mapping[str, Any]) -> Iterator[tuple[str, Model]]:
    for name, given in fixed.items():
        for value in _each(given):
            changed = model.fix({name: value})
            shown = f"{value:g}" if isinstance(value, Real) else str(value)
            yield f"{name} = {shown}", changed


def _named(models: Iterable[Any] | Mapping[str, Any]) -> list[tuple[str, Run]]:
    if isinstance(models, str | PathLike | Model | Fit | Posterior):
        models = [models]
    if isinstance(models, Mapping):
        return [(str(name), open_run(each)) for name, each in models.items()]
    return [(model_of(run).name, run) for run in map(open_run, models)]


def bayesian_sensitivity(
    base: Any,
    *,
    priors: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    models: Iterable[Any] | Mapping[str, Any] = (),
    power_scale: bool | Sequence[str] = True,
    powers: Sequence[float] = (0.8, 1.25),
    quantities: Sequence[str] | None = None,
    risks: Iterable[str] = (),
    device: str | None = None,
    client: Any = None,
    progress: Progress | None = None,
    **sampling: Any,
) -> BayesianSensitivity:
    """Sample a base and its alternatives, and compare their status and risks in one table.

    Args:
        base: A model, a fit, a posterior, or the name of a file or an example.
        priors: From a parameter's name to a prior or a list of them, each one run that estimates it.
        fixed: From a parameter's name to a value or a list of them, each one run.
        models: Whole alternatives, in any of the forms of `base`. A dict names them.
        power_scale: The terms of the base's objective to raise to each of `powers`: "prior", "likelihood" or
            a component's name. True is the first two. A run is sampled afresh if importance sampling fails.
        quantities: The parameters and derived quantities to compare, in place of the stock's status.
        risks: More probabilities to report, as in "ssb < 3000".
        device: "cpu" or "gpu". By default, what JAX chooses. On a GPU the runs advance together.
        client: A Dask client or a scheduler's address, whose workers then sample the runs.
        sampling: Options of `jjm.sample`.
    """
    for name in sampling.keys() - set(Options._fields):
        raise InputError(f"there is no option '{name}'. {suggest(name, Options._fields)}")
    options, limits = Options(**sampling).checked(), parse_risks(risks)
    if not all(isinstance(power, Real) and 0 < float(power) < np.inf for power in _each(powers)):
        raise InputError(f"powers must be positive numbers, not {powers!r}")
    if not all(isinstance(each or {}, Mapping) for each in (priors, fixed)):
        raise InputError("priors and fixed are dicts, from a parameter's name to one alternative or a list")
    devices.check_device(device)
    if client is None:
        devices.available(device)
    runs = {BASE: open_run(base)}
    model = model_of(runs[BASE])
    for name, run in (
        *_other_priors(model, priors or {}),
        *_other_values(model, fixed or {}),
        *_named(models),
    ):
        while name in runs:
            name = f"{name} ({len(runs) + 1})"
        runs[name] = run
    scaled = ["prior", "likelihood"] if power_scale is True else _each(power_scale or [])
    with connect(client) as connected:
        result = compare(
            runs,
            scaled=scaled,
            powers=[float(power) for power in _each(powers) if power != 1],
            quantities=None if quantities is None else _each(quantities),
            risks=limits,
            options=options,
            device=device,
            client=connected,
            report=progress or (lambda _: None),
        )
    if not result.converged:
        warnings.warn(" ".join(result.warnings), stacklevel=2)
    return result
