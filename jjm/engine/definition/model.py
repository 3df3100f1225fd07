"""`Model`: a pure function over a parameter pytree, with what is fixed, bounded and given a prior."""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from jjm.engine.definition import peeling, sharing
from jjm.engine.definition.bounds import Box
from jjm.engine.definition.layout import Elements, Layout, Mask, Vector, fill
from jjm.engine.definition.observations import Labels, Observed, in_form_of, observed
from jjm.engine.definition.problem import ModelFunction, Problem, copied, value_and_gradient
from jjm.engine.definition.settings import read_bounds, read_priors, within_priors
from jjm.errors import InputError


class Findings(Protocol):
    """What a fit found, as plain arrays. A `Fit` is one, with tables built on these."""

    model: "Model"
    objective: float
    components: dict[str, float]
    status: str
    estimate: Vector
    errors: Vector
    on_bound: list[str]
    confounded: list[str]
    derived_values: dict[str, Any]
    derived_errors: dict[str, Any]
    detail_values: dict[str, Any]
    pointwise: dict[str, dict[str, Any]]
    intervals: dict[str, tuple[float, float]]

    @property
    def converged(self) -> bool: ...


class Model:
    """A model for `jjm.fit` and everything built on it. Methods return changed copies.

    Settings name a leaf of the pytree (`"x"`, `"growth.k"`), an element (`"x[3]"`) or a branch.

    Args:
        function: `function(p, data)` gives the negative log-likelihood: a number, or a dict of named
            components, each a number, an array to be summed, or the distribution of an entry of `data`.
        parameters: A pytree of starting values.
        data: A pytree. Arrays and floats can change without compiling again; Python ints, bools and
            strings are settings that the function may branch on.
        fixed: Names to hold at their starting values, or a dict from names to values or boolean masks.
        bounds: From names to `(lower, upper)`; None is no bound.
        priors: From names to priors. A prior counts only while its parameter is estimated.
        phases: From names to the phase that releases them, 1 by default. Zero or less fixes them.
        random: Names to integrate out by the Laplace approximation.
        shared: Elements that take one parameter between them: see `share`.
        derived: `derived(p, data)` gives a dict of quantities that get standard errors.
        details: Like `derived`, for arrays that need no standard errors.
        dims: The dimension names of parameters, derived quantities and details.
        coords: The labels along each dimension. Elements are named by them.
        labels: What the rows of each observed entry of `data` are.
        units: The unit of each quantity, for tables and plots.
    """

    spec: Any = None  # a built-in model's whole statement, from which a stored fit rebuilds it
    inputs: Mapping[str, str] = {}  # checksums of the files that it was read from
    notes: tuple[str, ...] = ()  # caveats about the input, repeated in each fit's warnings
    projection: Mapping[str, Any] | None = None  # the model file's projection settings
    changes: tuple[tuple[str, dict[str, Any]], ...] = ()  # the calls that led here from `spec`
    stated_bounds: tuple[Vector, Vector] | None = None  # where the ranges of priors have narrowed them
    peel_rule: peeling.Rule = "calendar"  # what `peel` goes by unless it is told
    constraints: tuple[str, ...] = ()  # components that are penalties on states that cannot have happened
    first_states: tuple[float, float] | None = None  # for residuals: the mean and sd of those with no density
    _held: Mask | bool = False

    def __init__(
        self,
        function: ModelFunction,
        parameters: Any,
        data: Any = None,
        *,
        fixed: Iterable[str] | Mapping[str, Any] = (),
        bounds: Mapping[str, tuple[Any, Any]] | None = None,
        priors: Mapping[str, Any] | None = None,
        phases: Mapping[str, Any] | None = None,
        random: Iterable[str] = (),
        shared: sharing.Shared = (),
        derived: ModelFunction | None = None,
        details: ModelFunction | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, Any] | None = None,
        labels: Mapping[str, Labels] | None = None,
        units: Mapping[str, str] | None = None,
        name: str | None = None,
    ) -> None:
        self.function, self.derived, self.details, self.data = function, derived, details, data
        self._traced: dict[Any, str] = {}  # shared with changed copies, and begun anew by `snapshot`
        self.name: str = name or str(getattr(function, "__name__", "model"))
        self.dims = {key: (d,) if isinstance(d, str) else tuple(d) for key, d in (dims or {}).items()}
        self.coords, self.labels, self.units = dict(coords or {}), dict(labels or {}), dict(units or {})
        self.layout, self.start = Layout.of(parameters)
        self.elements = Elements(self.layout, self.dims, self.coords)
        size = self.start.size
        self.phase = np.ones(size, dtype=int)
        for selector, phase in (phases or {}).items():
            at = self.elements.find(selector)
            self.phase[at] = fill(selector, phase, at.shape)
        self.free: Mask = self.phase > 0
        self.keeps_prior: Mask = np.zeros(size, dtype=bool)  # fixed, but its prior still counts
        for selector, value in (fixed if isinstance(fixed, Mapping) else _each(fixed, True)).items():
            if np.asarray(value).dtype == bool:
                at = self.elements.find_value(selector, 1.0)[0]
                self.free[at] &= fill(selector, value, at.shape) == 0
            else:
                at, given = self.elements.find_value(selector, value)
                self.start[at] = given
                self.free[at] = False
        self.lower, self.upper = read_bounds(
            self.elements, bounds or {}, np.full(size, -np.inf), np.full(size, np.inf)
        )
        self.priors = read_priors(self.elements, priors or {}, ())
        self.__dict__.update(within_priors(self.elements, self.lower, self.upper, self.priors))
        self.random = self._mask(random)
        if shared:
            self.__dict__.update(self._sharing(shared))
        self._check_start()

    # What the model is

    @property
    def parameters(self) -> Any:
        """The starting values, as the pytree that the function takes."""
        return self.layout.unflatten(self.start)

    @cached_property
    def problem(self) -> Problem:
        """The model as compiled programs take it."""
        if self.function is None:
            raise InputError(
                f"the stored fit of '{self.name}' holds its results but not its Python code: "
                "to go on from it, open it with jjm.open_fit(path, model=your_model)"
            )
        counts = self.free | self.keeps_prior
        priors = tuple(dataclasses.replace(t, counts=t.counts & counts[t.positions]) for t in self.priors)
        box = Box.around(self.start, self.lower, self.upper)
        functions = (self.function, self.derived, self.details)
        return Problem.of(functions, self.layout, self.data, priors, self.free, box, self._traced)

    def vector(self, parameters: Any = None) -> Vector:
        """A flat vector from a whole pytree, or from a dict of some names; the start supplies the rest."""
        if parameters is None:
            return self.start.copy()
        layout, vector = Layout.of(parameters)
        if (layout.names, layout.shapes) == (self.layout.names, self.layout.shapes):
            return self.layout.packed(vector)
        if isinstance(parameters, np.ndarray) and parameters.shape == self.start.shape:
            return vector
        result = self.start.copy()
        for name, given in layout.positions.items():
            at, values = self.elements.find_value(name, vector[given])
            result[at] = values
        return result

    def components(self, parameters: Any = None) -> dict[str, float]:
        """The parts of the objective at the start, or at the given parameters."""
        parts = value_and_gradient(self.snapshot().problem, self.vector(parameters))[2]
        return {name: float(value) for name, value in parts.items()}

    def objective(self, parameters: Any = None) -> float:
        """The objective at the start, or at the given parameters. Random effects are not integrated out."""
        return float(value_and_gradient(self.snapshot().problem, self.vector(parameters))[0])

    def observed(self, name: str) -> Observed:
        """An observed entry of the data, with its weights."""
        labels = self.labels.get(name)
        return observed(self.data, name, int(labels is not None and labels.bins is not None))

    @property
    def last_year(self) -> int:
        """The last year that the model is fitted to."""
        if "year" in self.coords:
            return int(np.max(self.coords["year"])) - self.peeled
        if not self.labels:
            raise InputError(
                f"'{self.name}' does not say which year each observation is from: give it labels"
            )
        return (
            max(int(np.max(each.year)) for each in self.labels.values() if np.size(each.year)) - self.peeled
        )

    @property
    def last_full_year(self) -> int:
        """The year that a calendar peel counts back from. A survey that runs past it keeps its lead."""
        return self.last_year

    @property
    def last_reported_year(self) -> int:
        """A peel's series are empty after this year."""
        return self.last_year

    @property
    def peeled(self) -> int:
        """How many years have been taken off."""
        return sum(arguments["years"] for method, arguments in self.changes if method == "peel")

    @property
    def held(self) -> Mask:
        """The parameters that are not estimated because the data that informed them have been removed."""
        return self._held & ~self.free

    def flat_at(self, x: Vector, gradient: Callable[[Problem, Vector], Vector] | None = None) -> Mask:
        """The parameters in which the objective, priors apart, has no slope at all around a point.

        `gradient` lets a caller use a program that it has compiled already.
        """
        problem = self.replace(priors=peeling.switched_off(self.priors)).problem
        near = peeling.nudged(x, self.free, self.lower, self.upper)
        slopes = value_and_gradient(problem, near)[1] if gradient is None else gradient(problem, near)
        return np.asarray(slopes) == 0

    # Changed copies. None but `with_priors`, `with_random` and `share` needs a new compiled program.

    def replace(self, **attributes: Any) -> Self:
        """A copy with some attributes replaced, unchecked."""
        other = copy.copy(self)
        other.__dict__.pop("problem", None)
        other.__dict__.update(attributes)
        return other

    def snapshot(self) -> Self:
        """The model as it stands: its functions traced afresh, and safe from edits to the user's arrays."""
        if self.spec is None:
            return self.replace(data=copied(self.data), _traced={})
        return self.replace(_traced={}) if self._traced else self

    def _changed(self, method: str, arguments: dict[str, Any], **attributes: Any) -> Self:
        other = self.replace(changes=(*self.changes, (method, arguments)), **attributes)
        other._check_start()
        return other

    def fix(self, values: Mapping[str, Any], *, keep_prior: bool = False) -> Self:
        """Hold parameters at the given values and drop their priors. `x` also reaches a parameter `log_x`."""
        if not isinstance(values, Mapping) or any(np.asarray(v).dtype == bool for v in values.values()):
            raise InputError(f"fix takes a dict from names to numbers, not {values!r}")
        start, free, keeps_prior = self.start.copy(), self.free.copy(), self.keeps_prior.copy()
        for selector, value in values.items():
            at, given = self.elements.find_value(selector, value)
            start[at] = given
            keeps_prior[at] = keep_prior & (free[at] | keeps_prior[at])
            free[at] = False
            self._check_inside(start, at, "value")
        arguments = {"values": dict(values), "keep_prior": keep_prior}
        return self._changed("fix", arguments, start=start, free=free, keeps_prior=keeps_prior)

    def release(self, names: Iterable[str]) -> Self:
        """Estimate fixed parameters, in the last phase. Their priors count again."""
        names = list(_each(names))
        newly = self._mask(names) & ~self.free
        phase = np.where(newly, max(self.phase.max(), 1), self.phase)
        return self._changed("release", {"names": names}, free=self.free | newly, phase=phase)

    def with_start(self, parameters: Any) -> Self:
        """Start the estimated parameters from other values, with no phases. Fixed ones keep theirs."""
        other = self.replace(start=np.where(self.free, self.vector(parameters), self.start))
        other.phase = np.minimum(self.phase, 1)
        other._check_start()
        return other

    def with_bounds(self, bounds: Mapping[str, tuple[Any, Any]]) -> Self:
        lower, upper = read_bounds(
            self.elements, bounds, *map(np.copy, self.stated_bounds or (self.lower, self.upper))
        )
        narrowed = within_priors(self.elements, lower, upper, self.priors)
        return self._changed("with_bounds", {"bounds": dict(bounds)}, **narrowed)

    def with_priors(self, priors: Mapping[str, Any]) -> Self:
        """Give parameters these priors in place of any that they have. It does not release fixed ones."""
        terms, (lower, upper) = (
            read_priors(self.elements, priors, self.priors),
            self.stated_bounds or (self.lower, self.upper),
        )
        narrowed = within_priors(self.elements, lower, upper, terms)
        return self._changed("with_priors", {"priors": dict(priors)}, priors=terms, **narrowed)

    def with_random(self, names: Iterable[str]) -> Self:
        """Integrate these parameters out, and no others."""
        names = list(_each(names))
        return self._changed("with_random", {"names": names}, random=self._mask(names))

    def share(self, shared: sharing.Shared) -> Self:
        """Estimate one parameter for several elements, as TMB's `map` does. It starts at their mean.

        Give a list of groups, each a name or a list of names: `["beta", ["log_q[a]", "log_q[b]"]]`. Or give a
        key for each element: `{"log_sd": [0, 1, 1, None]}`, where equal keys share and None or NaN fixes.
        """
        stated = sharing.plain(shared)
        return self._changed("share", {"shared": stated}, **self._sharing(stated))

    def with_observed(self, entries: Mapping[str, Observed]) -> Self:
        """Replace observed values and their weights: simulated data, a reweighting, a source left out."""
        return self.replace(data={**self.data, **entries})

    def peel(self, years: int, rule: peeling.Rule | None = None) -> Self:
        """Leave out the last years' observations, and hold the parameters that only they inform.

        The rule "calendar" cuts all series at one date, and "series" cuts each back from its own end.
        """
        rule = peeling.check_rule(self.peel_rule if rule is None else rule)
        if not self.labels:
            raise InputError(f"'{self.name}' cannot be peeled: its observations have no labels")
        first = min(int(np.min(each.year)) for each in self.labels.values() if np.size(each.year))
        if years < 0 or years != int(years) or self.last_year - years <= first:
            raise InputError(f"cannot peel {years} years from a model of {first} to {self.last_year}")
        years, entries = int(years), {}
        for name, kept in self.kept_rows(years, rule).items():
            value, weight = self.observed(name)
            entries[name] = in_form_of(self.data[name], Observed(value, weight * kept))
        arguments = {"years": years} if rule == self.peel_rule else {"years": years, "rule": rule}
        other = self.with_observed(entries)._changed("peel", arguments)
        if not years:
            return other
        other = other._shortened(self, years, rule).without_empty_sources(self)
        if self.function is None:  # a stored model without its code
            return other
        idle = other.free & other.flat_at(other.start)
        return other.hold(idle & ~self.flat_at(other.start)) if idle.any() else other

    def hold(self, mask: Mask, values: Vector | None = None) -> Self:
        """Stop estimating parameters that have lost their data. They stay at `values`, or their starts."""
        masks = {name: getattr(self, name) & ~mask for name in ("free", "keeps_prior", "random")}
        start = self.start if values is None else np.where(mask, values, self.start)
        return self.replace(start=start, _held=self.held | (mask & self.free), **masks)

    # Hooks for subclasses

    def kept_rows(self, years: int, rule: peeling.Rule) -> dict[str, peeling.Rows]:
        """The rows of each labelled entry that a peel keeps."""
        kept = {}
        for name, labels in self.labels.items():
            ends = peeling.own_ends(labels, self.observed(name).weight)
            if rule == "calendar":
                ends = np.clip(ends, self.last_full_year, self.last_year)
            kept[name] = np.asarray(labels.year) <= ends - years
        return kept

    def _shortened(self, whole: Self, years: int, rule: peeling.Rule) -> Self:
        """A peel of `whole` with its later years' catches and processes gone too, as its rows already are."""
        return self

    def without_empty_sources(self, whole: Self) -> Self:
        """The model without the penalties and parameters of any source that has rows only in `whole`."""
        return self

    def unobserved(self) -> dict[str, Mask]:
        """Masks of the derived values that belong to a series with no rows left."""
        return {}

    def starts(self) -> list[Vector]:
        """Further starts that every fit tries, for a surface known to have several minima."""
        return []

    def profile_rise(self, objective: float, rise: float) -> float:
        """What a `rise` in negative log-likelihood amounts to, for an objective in other units."""
        return rise

    def concentrated(self) -> dict[str, Any]:
        """Masks of the derived values that are estimates in closed form, which get no standard error.

        The delta method would treat the data as known, and so give them far too small a one.
        """
        return {}

    def review(self, fit: Findings) -> list[str]:
        """Warnings about a fit that only the model can give, such as a catch that it could not take."""
        return []

    # Reading the settings

    def _mask(self, names: Iterable[str]) -> Mask:
        mask = np.zeros(self.start.size, dtype=bool)
        for name in _each(names):
            mask[self.elements.find_value(name, 1.0)[0]] = True
        return mask

    def _sharing(self, shared: sharing.Shared) -> dict[str, Any]:
        """The attributes for the shorter vector."""
        merge, free = sharing.Merge(self.elements, shared), self.free.copy()
        free[merge.keyless] = False
        elements, start = merge.elements(), merge.start(self.start, free)
        lower, upper = merge.bounds(self.lower, self.upper)
        return {
            "layout": elements.layout,
            "elements": elements,
            "free": merge.same(free, "estimated"),
            "random": merge.same(self.random, "random"),
            "start": np.where(free[merge.first], np.clip(start, lower, upper), start),
            "lower": lower,
            "upper": upper,
            "stated_bounds": self.stated_bounds and merge.bounds(*self.stated_bounds),
            "phase": merge.reduced(np.minimum, self.phase),
            "keeps_prior": merge.reduced(np.logical_or, self.keeps_prior),
            "_held": merge.reduced(np.logical_and, self.held),
            "priors": merge.priors(self.priors, start),
        }

    def _check_start(self) -> None:
        if (bad := np.flatnonzero(~np.isfinite(self.start))).size:
            raise InputError(f"the starting value of {self.elements.listing(bad)} is not finite")
        self._check_inside(self.start, np.flatnonzero(self.free), "starting value")

    def _check_inside(self, vector: Vector, positions: Any, what: str) -> None:
        at = np.ravel(positions)
        for i in at[(vector[at] < self.lower[at]) | (vector[at] > self.upper[at])][:1]:
            name, numbers = self.elements.names[i], (vector[i], self.lower[i], self.upper[i])
            cause = "the {} of {}, {:g}, is outside its bounds, {:g} to {:g}".format(what, name, *numbers)
            if name.startswith("log_"):
                with np.errstate(over="ignore"):
                    cause += " (unlogged: {:g}, and {:g} to {:g})".format(*np.exp(numbers))
            raise InputError(cause)

    def __repr__(self) -> str:
        counts = f"{self.free.sum()} of {self.free.size} parameters estimated"
        return f"<{type(self).__name__} '{self.name}': {counts}>"


def _each(names: Iterable[str], value: Any = None) -> dict[str, Any]:
    """Names as keys, where one name may be given without a list."""
    return dict.fromkeys([names] if isinstance(names, str) else names, value)
