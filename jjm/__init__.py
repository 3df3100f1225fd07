"""A differentiable fisheries stock assessment engine on JAX."""

import os
import sys
from importlib import import_module
from typing import Any

__version__ = "0.2.0"

# The engine loads late, so see to it now that arrays which the user makes before then are float64 too.
if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

# Public names load on first use, so that `jjm --help` and `jjm.surveys` never import JAX.
# `__init__.pyi` shows the same names to editors and type checkers.
_HOMES = {
    "Model": "jjm.engine",
    "Fit": "jjm.engine",
    "fit": "jjm.engine",
    "Distribution": "jjm.engine",
    "Labels": "jjm.engine",
    "Observed": "jjm.engine",
    "priors": "jjm.engine",
    "save_fit": "jjm.io.stored.fit",
    "open_fit": "jjm.io.stored.fit",
    "Normal": "jjm.blocks.likelihoods",
    "LogNormal": "jjm.blocks.likelihoods",
    "Multinomial": "jjm.blocks.likelihoods",
    "DirichletMultinomial": "jjm.blocks.likelihoods",
    "MultivariateNormal": "jjm.blocks.gaussian",
    "MultivariateLogNormal": "jjm.blocks.gaussian",
    "RandomWalk": "jjm.blocks.gaussian",
    "AR1": "jjm.blocks.gaussian",
    "GMRF": "jjm.blocks.gaussian",
    "Separable": "jjm.blocks.gaussian",
    "Poisson": "jjm.blocks.families",
    "Binomial": "jjm.blocks.families",
    "NegativeBinomial": "jjm.blocks.families",
    "Gamma": "jjm.blocks.families",
    "StudentT": "jjm.blocks.families",
    "Tweedie": "jjm.blocks.families",
    "InputError": "jjm.errors",
    "InputWarning": "jjm.errors",
    "load": "jjm.io.load",
    "steepness_from_curve": "jjm.models.stock_reduction.yields",
    "project": "jjm.analysis.projection",
    "IndexRule": "jjm.analysis.projection",
    "runs_tests": "jjm.analysis.patterns",
    "HockeyStick": "jjm.analysis.projection.index_rules",
    "PowerRamp": "jjm.analysis.projection.index_rules",
    "AnnexK": "jjm.analysis.projection.stock_rules",
    "TriggerRule": "jjm.analysis.projection.stock_rules",
    "closed_loop": "jjm.analysis.closed_loop",
    "kobe": "jjm.analysis.status",
    "kobe_probabilities": "jjm.analysis.status",
    "write_jjm_results": "jjm.io.formats.jjm.results",
    "profile": "jjm.analysis.profiles",
    "profile_interval": "jjm.analysis.profiles",
    "bias_corrected": "jjm.analysis.bias",
    "retro": "jjm.analysis.retrospective",
    "residuals": "jjm.analysis.residuals",
    "hindcast": "jjm.analysis.hindcasting",
    "jitter": "jjm.analysis.jittering",
    "francis": "jjm.analysis.reweighting",
    "self_test": "jjm.analysis.self_testing",
    "sensitivity": "jjm.analysis.sensitivities",
    "sample": "jjm.engine.sampling.run",
    "Posterior": "jjm.engine.sampling.posterior",
    "save_posterior": "jjm.io.stored.posterior",
    "open_posterior": "jjm.io.stored.posterior",
    "bayesian_sensitivity": "jjm.io.bayesian_runs",
    "prior_posterior": "jjm.analysis.bayes.priors",
    "plots": "jjm.report",
    "write_report": "jjm.report.page",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jjm' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
