"""`jjm sample` and `jjm bayesian-sensitivity`."""

import warnings
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jjm
from jjm.cli.batch_options import DeviceOption, SchedulerOption, about_base
from jjm.cli.common import (
    DEFAULT_OUT,
    ModelArgument,
    OutOption,
    SeedOption,
    SetOption,
    base_fit,
    finish,
    load_model,
    progress,
    unambiguous,
)
from jjm.errors import InputError

if TYPE_CHECKING:
    from pathlib import Path

    from jjm.analysis.bayes.runs import BayesianSensitivity

ChainsOption = Annotated[int, typer.Option(help="The number of chains.")]
DrawsOption = Annotated[
    int | None,
    typer.Option(help="Draws in each chain. By default 1,000, then up to 5,000 until the diagnostics pass."),
]
WarmupOption = Annotated[
    int | None, typer.Option(help="Transitions to tune on. By default 300, or 1,000 with no usable Hessian.")
]
AcceptOption = Annotated[float, typer.Option(help="The acceptance rate. A higher one takes smaller steps.")]
DepthOption = Annotated[int, typer.Option(help="A path has fewer than 2 to this power steps.")]


def _repeated(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=f"{text} May be repeated.")


def _by_name(texts: list[str] | None, example: str) -> dict[str, list[str]]:
    given: dict[str, list[str]] = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value:
            raise InputError(f"'{text}' is not of the form {example}.", "the command line")
        given.setdefault(name, []).append(value)
    return given


def _numbers(texts: list[str]) -> list[float]:
    try:
        return [float(each) for text in texts for each in text.split(",")]
    except ValueError:
        raise InputError(f"'{','.join(texts)}' is not a list of numbers.", "the command line") from None


def sample(
    source: ModelArgument,
    out: OutOption = DEFAULT_OUT,
    settings: SetOption = None,
    priors: Annotated[
        list[str] | None,
        _repeated("--prior", "NAME=PRIOR", "Estimate a parameter with a prior: 'M=lognormal(0.28,0.2)'."),
    ] = None,
    chains: ChainsOption = 4,
    draws: DrawsOption = None,
    warmup: WarmupOption = None,
    target_accept: AcceptOption = 0.8,
    max_depth: DepthOption = 10,
    seed: SeedOption = 0,
    device: DeviceOption = None,
) -> None:
    """Draw from a model's posterior by NUTS."""
    from jjm.analysis.bayes.priors import with_priors
    from jjm.engine.compiling import devices
    from jjm.engine.sampling.run import Options, draw
    from jjm.io.bayesian_runs import parse_prior
    from jjm.io.files.atomic import check_writable

    options = Options(chains, draws, warmup, target_accept, max_depth, seed).checked()
    devices.available(device)
    check_writable(out)
    if given := _by_name(priors, "M=lognormal(0.28,0.2)"):
        for name in (name for name, texts in given.items() if len(texts) > 1):
            raise InputError(f"'{name}' has two priors.", "the command line")
        model = with_priors(load_model(source, settings), {k: parse_prior(v[0]) for k, v in given.items()})
        with progress(f"Fitting {model.name}") as report:
            fit = jjm.fit(model, progress=report)
    else:
        fit = base_fit(source, settings)
    with progress(f"Sampling {fit.model.name}") as report, devices.using(device):
        posterior = draw(fit, options, report)
    jjm.save_posterior(posterior, out)
    print(posterior)
    finish(out, "posterior.nc, posterior.csv and sampling.json", converged=posterior.converged)


def bayesian_sensitivity(
    source: Annotated[
        str, typer.Argument(metavar="BASE", callback=unambiguous, help="A model, a fit.nc or a posterior.nc.")
    ],
    others: Annotated[list[str] | None, typer.Argument(metavar="[OTHER]...", help="Alternatives.")] = None,
    out: OutOption = DEFAULT_OUT,
    settings: SetOption = None,
    priors: Annotated[
        list[str] | None,
        _repeated("--prior", "NAME=PRIOR", "A run with this prior: 'M=lognormal(0.28,0.2)'."),
    ] = None,
    fixed: Annotated[
        list[str] | None, _repeated("--fix", "NAME=A,B,…", "A run with the parameter fixed at each value.")
    ] = None,
    power_scale: Annotated[bool, typer.Option(help="Raise the base's terms to each power.")] = True,
    terms: Annotated[
        list[str] | None, _repeated("--term", "NAME", "A term to scale, in place of prior and likelihood.")
    ] = None,
    powers: Annotated[str, typer.Option(metavar="A,B,…", help="The powers.")] = "0.8,1.25",
    quantities: Annotated[
        list[str] | None, _repeated("--quantity", "NAME", "Compare this in place of the stock's status.")
    ] = None,
    risks: Annotated[
        list[str] | None, _repeated("--risk", "NAME<LIMIT", "Report this probability too: 'ssb<3000'.")
    ] = None,
    chains: ChainsOption = 4,
    draws: DrawsOption = None,
    warmup: WarmupOption = None,
    target_accept: AcceptOption = 0.8,
    max_depth: DepthOption = 10,
    seed: SeedOption = 0,
    device: DeviceOption = None,
    scheduler: SchedulerOption = None,
) -> None:
    """Compare status and risk between posteriors under other priors, fixed values and models."""
    from jjm.io.files.atomic import check_writable, staged
    from jjm.io.stored.posterior import is_stored_posterior

    check_writable(out)
    values = {name: _numbers(texts) for name, texts in _by_name(fixed, "M=0.2,0.3").items()}
    base: jjm.Posterior | jjm.Model
    if is_stored_posterior(source):
        base = jjm.open_posterior(source)
        if settings:
            raise InputError("--set cannot change a posterior: give the model, or use --fix.", source)
    else:
        base = load_model(source, settings)
    with progress("Bayesian sensitivity runs") as report, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=__name__)  # the result prints its own
        result = jjm.bayesian_sensitivity(
            base,
            priors=_by_name(priors, "M=lognormal(0.28,0.2)"),
            fixed=values,
            models=others or (),
            power_scale=power_scale and (terms or True),
            powers=_numbers([powers]),
            quantities=quantities or None,
            risks=risks or (),
            device=device,
            client=scheduler,
            progress=report,
            chains=chains,
            draws=draws,
            warmup=warmup,
            target_accept=target_accept,
            max_depth=max_depth,
            seed=seed,
        )
    with staged(out) as stage:
        _write(result, stage)
    print(result)
    files = "bayesian_sensitivity.csv, .png and .json, prior_posterior.csv and .png, and posteriors/"
    finish(out, files, converged=result.converged)


def _write(result: "BayesianSensitivity", folder: "Path") -> None:
    from jjm.io.files.atomic import safe_name, write_csv
    from jjm.io.stored.fit import json_text, versions
    from jjm.io.stored.posterior import write_posterior_files

    places = {name: f"posteriors/{i}_{safe_name(name)}" for i, name in enumerate(result.posteriors)}
    for name, place in places.items():
        (folder / place).mkdir(parents=True)
        write_posterior_files(result.posteriors[name], folder / place)
    write_csv(result.table, folder / "bayesian_sensitivity.csv")
    write_csv(result.prior_posterior, folder / "prior_posterior.csv")
    about = {"format_version": 1, "converged": result.converged, "warnings": result.warnings}
    base = result.posteriors["base"]
    about |= about_base(base.fit) | {"posteriors": places, "versions": versions()}
    (folder / "bayesian_sensitivity.json").write_bytes(json_text(about).encode())
    jjm.plots.bayesian_sensitivity(result, fit=base.fit).savefig(folder / "bayesian_sensitivity.png", dpi=150)
    jjm.plots.prior_posterior(base).savefig(folder / "prior_posterior.png", dpi=150)
