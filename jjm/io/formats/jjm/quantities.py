"""The numbers behind the official result files for one fit, with their delta-method errors."""

from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import jax
import numpy as np
from scipy.linalg import block_diag

from jjm.analysis.projection.paths import MET
from jjm.engine import Fit
from jjm.engine.compiling.program import program
from jjm.engine.compiling.runtime import in_background
from jjm.engine.results import delta
from jjm.errors import InputError
from jjm.io.formats.jjm import reported
from jjm.io.formats.jjm.parameters import FUTURE_DEVIATIONS, par_blocks, par_layout
from jjm.models.catch_at_age import recruitment, selectivity
from jjm.models.catch_at_age.model import CatchAtAge
from jjm.models.catch_at_age.reference_points import HIGHEST_F
from jjm.models.catch_at_age.spec import Fleet
from jjm.models.spec import Floats, Ints

DEFAULT_CATCH = 10.0  # of the fixed-catch scenario
FIXED_CATCH = 4  # that scenario's position

_RECRUITMENT_WEIGHTS = ("curve", "deviation", "plain", "log_sigma", "constant")
_selectivity_penalties = program(once=True)(selectivity.penalties)
_recruitment_penalty = program(once=True)(recruitment.penalty)


def _only(weights: Any, kept: dict[str, Any], among: tuple[str, ...]) -> Any:
    """Penalty weights, in which all of `among` are zero but those given."""
    return weights._replace(**{name: 0.0 * getattr(weights, name) for name in among} | kept)


class Quantities:
    """`values` and `errors` hold the `.std` file's derived quantities; `more` has no errors."""

    def __init__(self, fit: Fit, catch: float) -> None:
        if not 0 <= catch < np.inf:
            raise InputError(f"the fixed catch must be a number that is not negative, not {catch}.")
        self.fit, self.model = fit, cast(CatchAtAge, fit.model)
        spec, size = self.model.fitted_spec, fit.estimate.size
        self._future = size + np.arange(spec.projection_years * len(spec.stocks))  # [years, S], laid flat
        x = np.concatenate([fit.estimate, np.zeros(self._future.size)])
        catches = np.array([fishery.catch for fishery in spec.fisheries])
        last = catches[:, np.flatnonzero(catches.any(axis=0))[-1]]
        problem, split = jax.device_put(self.model.problem), catch * last / last.sum()
        self._asked = self.model.setup.members @ split
        values = jax.eval_shape(reported.with_errors, problem, x, split)  # traced once, for both threads
        described = in_background(reported.everything, problem, x, split)

        self._positions = np.concatenate([fit.covariance_positions, self._future])
        self._covariance, self._slopes = None, np.zeros(0)
        if fit.covariance_matrix is not None:
            self._covariance = block_diag(fit.covariance_matrix, np.eye(self._future.size))
            self._slopes = delta.jacobian(
                reported.with_errors, problem, x, self._positions, split, values=values
            )
        self.values, self.more = jax.device_get(described.result())
        self.errors = delta.standard_errors(self.values, self._slopes, self._covariance)

    @property
    def parameter_count(self) -> int:
        """As the official program counts, with the projection's deviations."""
        return int((self.model.free | self.model.keeps_prior).sum()) + self._future.size

    def shortfalls(self) -> list[str]:
        """A warning for each stock that cannot supply its part of the fixed catch."""
        spec, notes = self.model.fitted_spec, []
        for stock, asked, taken in zip(
            spec.stocks, self._asked, self.more["future_catch"][FIXED_CATCH], strict=True
        ):
            short = np.flatnonzero(taken < (1 - MET) * asked)
            if short.size:
                notes.append(
                    f"{stock.name} cannot supply the fixed catch of scenario 5, {asked:.6g}, in "
                    f"{short.size} of {taken.size} years. In the first, {spec.last_year + 1 + short[0]}, "
                    f"an F of {HIGHEST_F:g} takes {taken[short[0]]:.6g}."
                )
        return notes

    def first_year(self, name: str) -> int:
        """Where one of the series in `values` starts."""
        spec = self.model.fitted_spec
        if name in ("Sp_Biom", "Sp_Biom_NoFish"):
            return int(self.model.coords["recruit_year"][0]) - spec.first_age - 1
        return spec.last_year + 1 if name.startswith("SSB_fut") else spec.first_year + name.endswith("Ratio")

    def prior(self, leaf: str, which: Any) -> float:
        """What the priors of some elements of a parameter add to the objective."""
        positions = self.model.layout.positions
        return float(np.sum(self.more["prior"][positions[leaf][which]])) if leaf in positions else 0.0

    def selectivity_penalties(self, fleet: Fleet) -> list[float]:
        """A fleet's penalties on curvature, on steps, and on decline with age or a dome's parameters."""
        spec = self.model.fitted_spec

        def alone(fleets: Any) -> Any:
            return tuple(
                it if it is fleet else replace(it, selectivity=replace(it.selectivity, phase=0))
                for it in fleets
            )

        own = selectivity.arrange(
            replace(spec, fisheries=alone(spec.fisheries), indices=alone(spec.indices)), spec.last_year
        )
        parts = ("curvature_weight",), ("step_weight",), ("decline_weight", "dome_weight")
        weights = [_only(own, {name: getattr(own, name) for name in part}, sum(parts, ())) for part in parts]
        p, logs = self.fit.parameters, self.more["log_block_selectivity"]
        return [float(np.sum(_selectivity_penalties(p, each, logs))) for each in weights]

    def recruitment_penalties(self, s: int) -> list[float]:
        """A stock's penalties: of the curve years, on unweighted deviations, of the future, and the rest."""
        spec, p = self.model.fitted_spec, dict(self.fit.parameters)
        own = recruitment.arrange_weights(replace(spec, stocks=spec.stocks[s : s + 1]), spec.last_year)
        p["recruit_deviation"], from_curve = (
            p["recruit_deviation"][s : s + 1],
            self.more["from_curve"][s : s + 1],
        )
        curve_years = np.count_nonzero(own.curve, axis=(1, 2)).astype(float)
        kept = [{"curve": own.curve, "log_sigma": curve_years}, {"plain": own.plain}, own._asdict()]
        weights = [_only(own, part, _RECRUITMENT_WEIGHTS) for part in kept]
        curve, plain, total = (
            float(_recruitment_penalty(p, each, np.nan_to_num(from_curve))) for each in weights
        )
        future = (
            spec.projection_years * np.log(self._future_sd[s]) if spec.recruitment_density == "jjm" else 0.0
        )
        return [curve, plain, future, total - curve - plain - future]

    @property
    def _future_sd(self) -> Floats:
        """σR [S] of each stock's last regime."""
        regimes = self.model.setup.regimes
        return np.exp(self.fit.parameters["log_sigma_r"][regimes.recruitment_set[regimes.of_year[:, -1]]])

    @cached_property
    def _listed(self) -> dict[str, Ints]:
        """The `.par` blocks that hold an estimate, as positions in the vector with the future deviations."""
        future = {FUTURE_DEVIATIONS: self._future.reshape(-1, len(self.model.spec.stocks)).T}
        estimated = np.concatenate([self.model.free, np.ones(self._future.size, dtype=bool), [False]])
        return {name: at for name, at in (par_layout(self.model) | future).items() if estimated[at].any()}

    def table(self) -> tuple[list[str], Floats, Floats]:
        """The rows of the `.std` file: names, values and standard errors."""
        blocks = par_blocks(self.model, self.fit.estimate)
        values = {name: blocks[name] for name in self._listed} | self.values
        future = np.tile(self._future_sd, self.model.spec.projection_years)
        own = np.concatenate([np.where(self.model.free, self.fit.errors, 0.0), future, [0.0]])
        errors = [*(own[at] for at in self._listed.values()), *self.errors.values()]
        names = [name for name, block in values.items() for _ in range(block.size)]
        return names, np.concatenate(list(values.values()), axis=None), np.concatenate(errors, axis=None)

    def correlation(self) -> Floats:
        """Between the rows of `table`; zero for what does not vary."""
        listed = np.concatenate(list(self._listed.values()), axis=None)
        slopes = np.nan_to_num(np.vstack([listed[:, None] == self._positions[None], self._slopes]))
        covariance = slopes @ self._covariance @ slopes.T
        sd = np.sqrt(np.maximum(np.diag(covariance), 0.0))
        correlation = covariance / np.outer(*[np.where(sd > 0, sd, np.inf)] * 2)
        np.fill_diagonal(correlation, 1.0)
        return correlation

    @property
    def log_determinant(self) -> float:
        """Of the Hessian, with the future deviations on their own scale."""
        future = 2 * self.model.spec.projection_years * np.log(self._future_sd).sum()
        return -float(np.linalg.slogdet(np.asarray(self._covariance))[1] + future)
