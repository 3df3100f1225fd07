"""The ridge along which F keeps the catch as it is, for the sampler to straighten.

Catches are known to a few percent, so ln F follows minus the log of the vulnerable biomass. That is a sum
over ages of selectivities and recruitments, some hardly limited by the data, and so is curved in their logs.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jjm.engine import Fit
from jjm.models.catch_at_age.dynamics import Parameters, take
from jjm.models.catch_at_age.selectivity import log_selectivity
from jjm.models.catch_at_age.setup import Setup


class CatchRidge(NamedTuple):
    """Survival is taken as at the fit, which leaves F itself out."""

    weight: Any  # [F, Y, A]: each age's share of the fitted catch, per unit of selectivity and of recruits
    cohort: Any  # [F, Y, A]: positions in `_log_recruits`

    @property
    def leaves(self) -> tuple[str, ...]:
        return ("log_f",)

    @classmethod
    def at(cls, fit: Fit) -> "CatchRidge":
        setup: Setup = fit.model.data["setup"]
        span, (years, ages) = setup.regimes.of_year.shape[1], setup.fishery_weight.shape[1:]
        born = span - years + np.arange(years)[:, None] - np.arange(ages)
        # The cohorts of free first numbers follow the recruits and their means, from the second age on.
        born = np.where(born >= 0, born, 2 * span - born - 1 if setup.start == "free" else 0)
        born[:, -1] = span + np.arange(span - years, span)  # the plus group holds many cohorts
        length = 2 * span + (ages - 1 if setup.start == "free" else 0)
        cohort = length * np.asarray(setup.fishery_stock)[:, None, None] + born
        caught = fit.detail_values["catch_at_age"] * setup.fishery_weight + 1e-300
        selected = np.maximum(fit.detail_values["selectivity"], 1e-100)
        recruits = np.exp(_log_recruits(fit.parameters, setup))[cohort]
        return cls(caught / caught.sum(axis=-1, keepdims=True) / selected / recruits, cohort)

    def __call__(self, p: Parameters, data: dict[str, Any]) -> dict[str, jax.Array]:
        setup: Setup = data["setup"]
        blocks = jnp.exp(log_selectivity(p, setup.selectivity)[0])
        selected = take(blocks, setup.selectivity.block[: len(self.weight)])
        recruits = take(jnp.exp(_log_recruits(p, setup)), self.cohort)
        return {"log_f": -jnp.log(jnp.sum(self.weight * selected * recruits, axis=-1))}


def _log_recruits(p: Parameters, setup: Setup) -> Any:
    """For each stock, every year's recruits, their means and any first numbers, laid flat."""
    mean = p["mean_log_recruits"][setup.regimes.of_year]
    first = [p["log_first_numbers"]] if "log_first_numbers" in p else []
    return mean.__array_namespace__().concat([mean + p["recruit_deviation"], mean, *first], axis=1).ravel()
