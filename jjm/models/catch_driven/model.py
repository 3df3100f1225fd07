"""What the catch-driven models do alike: peels, starts from a scan, and warnings about catch and indices."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from jjm.engine import Labels, Model, Observed
from jjm.engine.definition.layout import Mask, Vector
from jjm.engine.definition.model import Findings
from jjm.engine.definition.peeling import Rule
from jjm.engine.results.delta import describe
from jjm.errors import InputError
from jjm.models.catch_driven.future import observer
from jjm.models.catch_driven.indices import Rows, closed_forms
from jjm.models.catch_driven.leaves import Leaves, b0_bounds
from jjm.models.catch_driven.scan import dips, scan
from jjm.models.projection import Projector

BY_YEAR = ("stock", "year")
SERIES = ("ssb", "biomass", "recruitment", "f", "depletion", "ssb_over_bmsy", "f_over_fmsy")
BY_STOCK = ("b0", "r0", "msy", "bmsy", "fmsy", "current_biomass", "current_depletion")
DIMS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(SERIES, BY_YEAR),
    **dict.fromkeys(BY_STOCK, ("stock",)),
    **dict.fromkeys(("q", "sigma"), ("index",)),
    **dict.fromkeys(("catch", "catch_shortfall"), ("fishery", "year")),
    **dict.fromkeys(("equilibrium_f", "equilibrium_yield", "equilibrium_ssb"), ("stock", "curve_point")),
    **dict.fromkeys(("curve_ssb", "curve_recruitment"), ("stock", "curve_point")),
}
CURVE = np.linspace(0.0, 1.0, 61)  # the points of reported curves, as shares of their range
MASSES = ("ssb", "biomass", "b0", "msy", "bmsy", "current_biomass", "catch", "catch_shortfall")
CURVE_MASSES = ("equilibrium_yield", "equilibrium_ssb", "curve_ssb")

TRIVIAL_SHORTFALL = 1e-5  # a share of a year's catch
POOR_FIT = 2.0  # a root mean square of standardised residuals
KEPT_STARTS = 3


def listed(items: Iterable[str], most: int = 6, between: str = ", ") -> str:
    items = list(items)
    return between.join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")


class CatchDriven(Model):
    """A model that removes known catches from a stock of unknown size, `log_b0`, and is fitted to indices.

    Its data hold "catch" [fisheries, years] and "last", the position of the last year of catch that counts.
    """

    scan_step: ClassVar[float]  # in ln B0
    constraints = ("catch_penalty",)

    def __init__(
        self,
        spec: Any,
        functions: tuple[Any, Any, Any],
        leaves: Leaves,
        data: dict[str, Any],
        *,
        labels: Mapping[str, Labels],
        dims: Mapping[str, Sequence[str]],
        coords: Mapping[str, Any],
        masses: Iterable[str] = (),
        random: Iterable[str] = (),
    ) -> None:
        self.spec = spec
        super().__init__(
            functions[0],
            leaves.start,
            {**data, "last": np.int64(data["catch"].shape[1] - 1)},
            bounds=leaves.bounds,
            priors=leaves.priors,
            phases=leaves.phases,
            random=random,
            derived=functions[1],
            details=functions[2],
            dims={**DIMS, **dims, **leaves.dims},
            coords={"index": [index.name for index in spec.indices], **coords, **leaves.coords},
            labels=labels,
            units=dict.fromkeys((*MASSES, *CURVE_MASSES, *masses), spec.catch_unit)
            | {"recruitment": "fish", "r0": "fish", "f": "harvest rate", "fmsy": "harvest rate"},
            name=spec.name,
        )

    @property
    def rows(self) -> Rows:
        return self.data["rows"]

    @property
    def last_year(self) -> int:
        """The last year of catch, or the year after it if an index is from the start of that."""
        years = self.rows.year[self.observed("index").weight > 0] if self.peeled else self.rows.year
        return int(self.spec.first_year + years.max(initial=self.data["last"]))

    @property
    def last_full_year(self) -> int:
        return self.last_catch_year

    @property
    def last_catch_year(self) -> int:
        """A projection starts in the year after this, even if an index is from the start of that year."""
        return int(self.spec.first_year + self.data["last"])

    def _projector(self, begin: Any, step: Any, settings: dict[str, Any], **own: Any) -> Projector:
        """A projector that simulates the indices. `own` has `normals` for the dynamics alone."""
        last, count = int(self.data["last"]), len(self.spec.indices)
        value, weight = self.observed("index")
        counts = (weight > 0) & (self.rows.year <= last)
        past = np.full((count, last + 1), np.nan)
        past[self.rows.index[counts], self.rows.year[counts]] = value[counts]
        return Projector(
            begin=begin,
            step=step,
            data={**self.data, **settings, "observer": observer(self.rows, counts, own.pop("future_q"))},
            stocks=self.coords["stock"],
            fleets=self.coords["fishery"],
            past_catch=self.data["catch"][:, : last + 1].T,
            last_catch_year=self.last_catch_year,
            past_indices=dict(zip(self.coords["index"], past, strict=True)),
            normals=own.pop("normals") + count,
            uniforms=count,
            fleet_stock=own.pop("fleet_stock", np.zeros(len(self.coords["fishery"]), int)),
            **own,
        )

    def profile_rise(self, objective: float, rise: float) -> float:
        """A sum of squares of n residuals stands for the negative log-likelihood (n/2) ln SS."""
        if self.rows.errors != "sum_of_squares":
            return rise
        return float(objective * np.expm1(2 * rise / np.count_nonzero(self.observed("index").weight)))

    # Peels

    def _shortened(self, whole: Self, years: int, rule: Rule) -> Self:
        last = self.data["last"] - years
        catch = np.where(np.arange(self.data["catch"].shape[1]) <= last, self.data["catch"], 0.0)
        if last < 1 or not catch.any():
            raise InputError(f"cannot peel {years} years from '{self.name}': too little catch is left")
        other = self.replace(data={**self.data, "catch": catch, "last": last})
        value, weight = other.observed("index")
        weight = weight * other._informative_rows()
        counts = self.rows.member @ (weight > 0)
        too_few = (counts < 2) & np.logical_and(*closed_forms(self.rows))  # its own q would fit it exactly
        weight = weight * ~too_few[self.rows.index]
        if not weight.any():
            raise InputError(f"cannot peel {years} years from '{self.name}': too little of any index is left")
        rows = self.rows._replace(last_q_ratio=_last_q_ratio(self.rows, weight > 0))
        other = other.replace(data={**other.data, "index": Observed(value, weight), "rows": rows})
        gone = other._uninformed() & ~whole._uninformed()
        gone &= np.bincount(self.layout.places) == 1  # a shared one is held later, if nothing informs it
        # What is dropped keeps no memory of a fit that saw the later years.
        other = other.hold(gone, np.where(self.free, other._neutral(), self.start))
        return other._with_b0_bounds_of_own_catch(whole)

    def _with_b0_bounds_of_own_catch(self, whole: Self) -> Self:
        """Unless they were stated, the bounds of b0 follow the largest catch, which a peel may remove."""
        at = np.ravel(self.layout.positions["log_b0"])
        if not self._largest_catch().all():
            raise InputError(f"cannot peel '{self.name}' to {self.last_year}: a stock has no catch by then")
        before, after = (np.log(b0_bounds(each._largest_catch())) for each in (whole, self))
        bounds = np.array([self.lower, self.upper])
        bounds[:, at] = np.where(np.isclose(bounds[:, at], before, rtol=0, atol=1e-12), after, bounds[:, at])
        start = np.where(self.free, np.clip(self.start, *bounds), self.start)
        return self.replace(start=start, lower=bounds[0], upper=bounds[1])

    def _largest_catch(self) -> Vector:
        """Of each stock."""
        return self.data["catch"].sum(axis=0).max(keepdims=True)

    def unobserved(self) -> dict[str, Mask]:
        emptied = self.rows.member.any(axis=1) & (self.rows.member @ self.observed("index").weight == 0)
        return {"q": emptied, "sigma": emptied}

    def _informative_rows(self) -> Any:
        """Which rows of the indices say nothing of years after the last."""
        return True

    def _uninformed(self) -> Mask:
        """The parameters on which no observation that counts has any bearing."""
        rows, counts, mask = self.rows, self.observed("index").weight > 0, np.zeros(self.start.size, bool)
        for name, at in self.layout.positions.items():
            if name in ("log_q", "log_sigma", "sigma_add"):
                mask[at] = (rows.member @ counts) @ getattr(rows, name) == 0
            elif name == "log_q_ratio":
                mask[at] = counts @ rows.log_q_ratio == 0
        return mask

    def _neutral(self) -> Vector:
        """Values for the parameters that a peel drops."""
        return self.vector(type(self)(self.spec).parameters)  # type: ignore[call-arg]

    # Starts

    def starts(self) -> list[Vector]:
        """The lowest points of a scan over stock size, which does not depend on the model's own start."""
        self._refuse_too_few_observations()
        if self.random.any():
            return []
        best, found = self.start, []
        for n, at in enumerate(np.ravel(self.layout.positions["log_b0"])):
            sizes = self._scan_sizes(n, at) if self.free[at] else self.start[[at]]
            lines = [scan(self, x, at, sizes) for x in self._scan_lines(best)]
            found = dips(lines)[:KEPT_STARTS]
            best = found[0] if found else best
        self._refuse_impossible_catch(best)
        return found

    def _scan_lines(self, x: Vector) -> Any:
        """The points [lines, elements] from which stock size is varied."""
        return x[None]

    def _own_catch(self, stock: int) -> Any:
        """The catch [years] that a stock has to supply."""
        return self.data["catch"].sum(axis=0)

    def _scan_sizes(self, stock: int, at: Any) -> Vector:
        """From a stock that one year's catch would empty to one that all the catch hardly dents."""
        catch = self._own_catch(stock)
        ends = np.clip(np.log([catch.max() / 2, 10 * catch.sum()]), self.lower[at], self.upper[at])
        return np.linspace(ends[0], ends[1], int(np.ptp(ends) / self.scan_step) + 1)

    def concentrated(self) -> dict[str, Any]:
        return dict(zip(("q", "sigma"), closed_forms(self.rows), strict=True))

    def _closed_form_count(self) -> int:
        in_use = self.rows.member @ self.observed("index").weight > 0
        free_q, free_sigma = closed_forms(self.rows)
        return int(free_q @ in_use.astype(int) + free_sigma @ in_use.astype(int) * self._sigma_counts)

    @property
    def _sigma_counts(self) -> bool:
        return self.rows.errors != "sum_of_squares"

    def _has_own_density(self) -> Mask:
        """The parameters that need no observation, since a prior or a process describes them."""
        mask = self.random.copy()
        for term in self.priors:
            mask[np.asarray(term.positions)[term.counts]] = True
        return mask

    def _refuse_too_few_observations(self) -> None:
        count = sum(
            int(np.sum(self.observed(name).value[self.observed(name).weight > 0].size))
            for name in self.labels
        )
        bare, closed = np.flatnonzero(self.free & ~self._has_own_density()), self._closed_form_count()
        if bare.size + closed > count:
            also = f", and {closed} values of q and sigma in closed form" if closed else ""
            raise InputError(
                f"'{self.name}' has more parameters than observations: {bare.size + closed} against {count}. "
                f"They are {self.elements.listing(bare)}{also}. Fix some, give them priors, or add data."
            )

    def _refuse_impossible_catch(self, x: Vector) -> None:
        """Stop if even the largest stock falls short, whatever else the fit may change."""
        at = np.ravel(self.layout.positions["log_b0"])
        ample = np.log([100 * self._own_catch(n).sum() for n in range(at.size)])
        if not (self.free[at] & (self.upper[at] < ample)).any():
            return
        lines = self._scan_lines(x).copy()
        lines[:, at] = np.where(self.free[at], self.upper[at], x[at])
        most_productive = [self._most_productive(line) for line in lines]
        short = [np.asarray(describe(self.problem, line)[1]["catch_shortfall"]) for line in most_productive]
        if all(self._shortfalls(each) for each in short):
            sizes = listed(f"{size:,.6g}" for size in np.exp(lines[0, at]))
            raise InputError(
                f"no stock size within bounds can supply the catch history of '{self.name}': with b0 at its "
                f"upper bound, {sizes} {self.spec.catch_unit}, the model still cannot take "
                f"{listed(self._shortfalls(min(short, key=np.sum)), between='; ')}. "
                "Raise that bound, or check the units of the catch."
            )

    def _most_productive(self, x: Vector) -> Vector:
        """The point with its estimated parameters where they help most to supply the catch."""
        x = x.copy()
        for name in ("steepness", "initial_depletion"):
            if (at := self.layout.positions.get(name)) is not None:
                x[at] = np.where(self.free[at], self.upper[at], x[at])
        return x

    # Warnings

    def _shortfalls(self, shortfall: Any) -> list[str]:
        catch, fisheries = self.data["catch"][:, : self.data["last"] + 1], self.coords["fishery"]
        missed = shortfall[:, : catch.shape[1]] > TRIVIAL_SHORTFALL * catch
        return [
            f"{_amount(shortfall[f, y])} of {_amount(catch[f, y])} {self.spec.catch_unit} "
            f"in {self.spec.first_year + y}" + (f" ({fisheries[f]})" if len(fisheries) > 1 else "")
            for y, f in np.argwhere((missed & (catch > 0)).T)
        ]

    def review(self, fit: Findings) -> list[str]:
        warnings = []
        if missed := self._shortfalls(fit.detail_values["catch_shortfall"]):
            warnings.append(
                f"The model could not take all the catch. It fell short by {listed(missed, between='; ')}. "
                "The stock that it describes is too small for the reported catches."
            )
        if self.rows.errors == "sum_of_squares":
            warnings.append(
                "A sum of squares is not a likelihood: standard errors and posteriors take it for one with "
                "sigma = 0.71. Profile intervals follow the scatter of the data, as lognormal errors do."
            )
        return warnings + self._review_intervals(fit) + self._review_indices(fit)

    def _review_intervals(self, fit: Findings) -> list[str]:
        """On a kink these stand in for standard errors, so give those of b0 in its own unit."""
        warnings = []
        for at in np.ravel(self.layout.positions["log_b0"]):
            name = self.elements.names[at]
            if np.isfinite(ends := fit.intervals.get(name, (np.nan, np.nan))).all():
                lower, upper = (
                    f"its {side} bound"
                    if np.isclose(end, bound[at])
                    else f"{_amount(np.exp(end))} {self.spec.catch_unit}"
                    for end, side, bound in zip(
                        ends, ("lower", "upper"), (self.lower, self.upper), strict=True
                    )
                )
                poor = " The indices say little about the size of the stock." * ("bound" in lower + upper)
                warnings.append(
                    f"The 95% profile interval of {name.removeprefix('log_')} "
                    f"runs from {lower} to {upper}.{poor}"
                )
        return warnings

    def _review_msy(self, fit: Findings) -> list[str]:
        return [
            f"The equilibrium yield of {stock} still rises at max_exploitation, "
            "so its msy, bmsy, fmsy and the status against them are those at that limit."
            for stock, on_limit in zip(self.coords["stock"], fit.detail_values["msy_on_limit"], strict=True)
            if on_limit
        ]

    def _review_indices(self, fit: Findings) -> list[str]:
        counts, warnings = self.observed("index").weight > 0, []
        for n, index in enumerate(self.spec.indices):
            if not (own := counts & (self.rows.index == n)).any():
                continue
            if index.relative_se:
                warnings.append(
                    f"The column se of index '{index.name}' is not used, since it holds a zero, as errors "
                    "relative to a base year do. State sigma_add to use it, or else use_cv = false."
                )
            spread = np.sqrt(np.mean(fit.pointwise["index"]["residual"][own] ** 2))
            if (
                closed_forms(self.rows)[1][n]
                and fit.derived_values["sigma"][n] <= index.sigma_floor * 1.000001
            ):
                warnings.append(
                    f"The sigma of index '{index.name}' is held at its sigma_floor, {index.sigma_floor:g}. "
                    f"The model fits it to {spread * index.sigma_floor:.3g}, so results depend on the floor."
                )
            elif spread > POOR_FIT and self.rows.errors != "robust":
                key = "sigma" if index.cv is None else "sigma_add"
                warnings.append(
                    f"The residuals of index '{index.name}' are {spread:.1f} times its stated error, "
                    f"so standard errors are too small. Estimate its {key}."
                )
        return warnings


def _last_q_ratio(rows: Rows, counts: Mask) -> Any:
    """For each index, the change in q that is in force at its last row that counts."""
    ratio = np.zeros_like(rows.last_q_ratio)
    for row in np.flatnonzero(counts):
        ratio[rows.index[row]] = rows.log_q_ratio[row]
    return ratio


def _amount(mass: float) -> str:
    return f"{mass:,.0f}" if mass >= 100 else f"{mass:.3g}"
