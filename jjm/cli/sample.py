"""`jjm sample`."""

from typing import Annotated

import typer

import jjm
from jjm.cli.common import (
    DEFAULT_OUT,
    ModelArgument,
    OutOption,
    SeedOption,
    SetOption,
    base_fit,
    finish,
    progress,
)

ChainsOption = Annotated[int, typer.Option(help="The number of chains.")]
DrawsOption = Annotated[
    int | None,
    typer.Option(help="Draws in each chain. [default: 1,000, then up to 5,000 until the diagnostics pass]"),
]
WarmupOption = Annotated[
    int | None, typer.Option(help="Transitions to tune on. [default: 300, or 1,000 with no usable Hessian]")
]
AcceptOption = Annotated[float, typer.Option(help="The acceptance rate. A higher one takes smaller steps.")]
DepthOption = Annotated[int, typer.Option(help="A path has fewer than 2 to this power steps.")]
PriorOption = Annotated[
    list[str] | None,
    typer.Option(
        "--prior", metavar="NAME=FAMILY(A,B)", help="Give a parameter a prior, as in 'M=lognormal(0.28,0.2)'."
    ),
]


def sample(
    source: ModelArgument,
    out: OutOption = DEFAULT_OUT,
    settings: SetOption = None,
    priors: PriorOption = None,
    chains: ChainsOption = 4,
    draws: DrawsOption = None,
    warmup: WarmupOption = None,
    target_accept: AcceptOption = 0.8,
    max_depth: DepthOption = 10,
    seed: SeedOption = 0,
) -> None:
    """Draw from a model's posterior by NUTS."""
    from jjm.engine.sampling.run import Options, draw
    from jjm.io.atomic import check_writable

    options = Options(chains, draws, warmup, target_accept, max_depth, seed).checked()
    check_writable(out)
    fit = base_fit(source, settings)
    with progress(f"Sampling {fit.model.name}") as report:
        posterior = draw(fit, options, report)
    jjm.save_posterior(posterior, out)
    print(posterior)
    finish(out, "posterior.nc, posterior.csv and sampling.json", converged=posterior.converged)
