"""A model as compiled programs take it: arrays that may change from call to call, and a fixed structure.

Data, priors, bounds and the mask of free elements are all arrays, so a new catch figure, grid cell or
peel compiles nothing. Two models share their programs when their `Structure` and array shapes agree.
"""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field, fields, replace
from types import FunctionType
from typing import Any
from uuid import uuid4

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import register_dataclass

from jjm.engine.compiling import traces
from jjm.engine.compiling.program import program
from jjm.engine.definition.bounds import Box
from jjm.engine.definition.effects import Effects, draw, tied
from jjm.engine.definition.layout import Layout, is_number_list
from jjm.engine.definition.observations import Distribution, masked, weighted_loss
from jjm.engine.definition.priors import PriorTerm
from jjm.engine.definition.sparse import traceable
from jjm.errors import InputError

ModelFunction = Callable[[Any, Any], Any]
Named = OrderedDict[str, jax.Array]  # JAX would sort a plain dict


class _ByIdentity:
    """Lets an unhashable setting in the data be part of a program's key."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def _as_array(leaf: Any) -> Any:
    """A leaf as a run-time array, or None for a setting: a string, a bool, a Python int, any other object."""
    if not (isinstance(leaf, float) or is_number_list(leaf) or hasattr(leaf, "__array__")):
        return None
    if hasattr(leaf, "columns") or isinstance(leaf, Mapping):  # a table is read by name, so it stays as it is
        return None
    array = np.ma.filled(leaf.astype(float), np.nan) if np.ma.isMaskedArray(leaf) else np.asarray(leaf)
    if array.dtype.kind == "f":
        return array.astype(np.float64, copy=False)
    return array if array.dtype.kind in "biu" else None


def copied(data: Any) -> Any:
    """The data with containers and arrays of its own."""

    def copy(leaf: Any) -> Any:
        return leaf if isinstance(leaf, jax.Array) or _as_array(leaf) is None else deepcopy(leaf)

    return jax.tree.map(copy, data, is_leaf=is_number_list)


def _as_setting(leaf: Any) -> Any:
    try:
        hash(leaf)
    except TypeError:
        return _ByIdentity(leaf)
    return leaf


@dataclass(frozen=True)
class Structure:
    """All that a compiled program depends on, apart from array shapes."""

    function: ModelFunction
    derived: ModelFunction | None
    details: ModelFunction | None
    layout: Layout
    tree: Any  # of (data, priors)
    nodes: str  # that tree in words: JAX takes two dataclasses with as many fields, such as priors, as equal
    settings: tuple[Any, ...]  # one per leaf of that tree; None where the leaf is an array
    captured: str = ""  # a digest of the trace of any code that is not jjm's

    def __repr__(self) -> str:
        """Whole and the same in every process, as it goes into the key of a saved program."""
        modules = [getattr(each, "__module__", None) for each in (self.function, self.derived, self.details)]
        return f"Structure{(modules, *(getattr(self, each.name) for each in fields(self)))}"


@register_dataclass
@dataclass(frozen=True)
class Problem:
    """The argument of every compiled program. Its methods are pure functions of the parameter vector."""

    arrays: tuple[Any, ...]
    free: Any  # [elements]
    box: Box
    structure: Structure = field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        functions: tuple[ModelFunction, ModelFunction | None, ModelFunction | None],
        layout: Layout,
        data: Any,
        priors: tuple[PriorTerm, ...],
        free: Any,
        box: Box,
        traced: dict[Any, str],
    ) -> "Problem":
        """`traced` remembers the digests of traces, so that the cells of a batch need only one."""
        leaves, tree = jax.tree.flatten((data, priors), is_leaf=is_number_list)
        arrays = [_as_array(leaf) for leaf in leaves]
        settings = [
            None if a is not None else _as_setting(leaf) for a, leaf in zip(arrays, leaves, strict=True)
        ]
        structure = Structure(*functions, layout, tree, str(tree), tuple(settings))
        problem = cls(tuple(a for a in arrays if a is not None), free, box, structure)
        first_prior = len(leaves) - len(jax.tree.leaves(priors, is_leaf=is_number_list))
        built_in = all(map(traces.is_ours, [*functions, *settings[:first_prior]]))
        built_in &= not any(isinstance(each, _ByIdentity) for each in settings)
        families = [type(term.prior) for term in priors]
        if built_in and all(map(traces.is_ours, [*families, *settings[first_prior:]])):
            return problem
        key = (structure, *((array.shape, array.dtype) for array in problem.arrays))
        if key not in traced:
            traced[key] = _fresh_digest(problem, priors_only=built_in)
        return replace(problem, structure=_pinned(structure, traced[key], first_prior))

    def unpack(self) -> tuple[Any, tuple[PriorTerm, ...]]:
        """The data and the priors."""
        arrays = iter(self.arrays)
        leaves = [
            next(arrays) if s is None else traceable(s.value) if isinstance(s, _ByIdentity) else s
            for s in self.structure.settings
        ]
        return jax.tree.unflatten(self.structure.tree, leaves)

    @property
    def data(self) -> Any:
        return self.unpack()[0]

    def parameters(self, x: jax.Array) -> Any:
        """The pytree that the model's functions take."""
        return self.structure.layout.unflatten(x)

    def declared(self, parameters: Any) -> dict[str, Any]:
        """What the function returns for a pytree, with each density tied to its observations or `Effects`."""
        data = self.data
        terms = self.structure.function(parameters, data)
        if terms is None:
            raise InputError("the model's function returned nothing: return a number or a dict of components")
        named = terms if isinstance(terms, Mapping) else {"nll": terms}
        return {name: tied(term, self.structure.layout, parameters, data) for name, term in named.items()}

    def terms(self, x: jax.Array, parameters: Any = None) -> Mapping[str, Any]:
        """The objective's terms by name: numbers, arrays to be summed, and distributions of observations."""
        declared = self.declared(self.parameters(x) if parameters is None else parameters)
        return {name: term.loss() if isinstance(term, Effects) else term for name, term in declared.items()}

    def effects(self, x: jax.Array) -> list[Effects]:
        """The densities that are declared for parameters."""
        declared = self.declared(self.parameters(x))
        return [term for term in declared.values() if isinstance(term, Effects)]

    def densities(self, x: jax.Array) -> jax.Array:
        """How many declared densities each element has."""
        count = jnp.zeros(x.size)
        for effects in self.effects(x):
            count = count.at[effects.positions].add(effects.covered().astype(float))
        return count

    def draw_effects(self, x: jax.Array, drawn: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The vector with the `drawn` elements that have a density drawn afresh, and whether that worked."""
        return draw(self.effects, x, drawn, key)

    def components(self, x: jax.Array, parameters: Any = None) -> Named:
        """The named parts of the objective. The function takes `parameters` if given; priors read `x`."""
        data, priors = self.unpack()
        parts = OrderedDict(
            (str(name), jnp.sum(weighted_loss(t, data) if isinstance(t, Distribution) else t, dtype=float))
            for name, t in self.terms(x, parameters).items()
        )
        for term in priors:
            parts[term.component] = parts.get(term.component, 0.0) + jnp.sum(term.loss(x))
        return parts

    def objective(self, x: jax.Array) -> jax.Array:
        return jnp.sum(jnp.stack(list(self.components(x).values())))

    def log_prior(self, x: jax.Array) -> jax.Array:
        return -sum((jnp.sum(term.loss(x)) for term in self.unpack()[1]), jnp.zeros(()))

    def derived(self, x: jax.Array) -> Named:
        """The quantities that get standard errors."""
        return self._named(self.structure.derived, x)

    def details(self, x: jax.Array) -> Named:
        """Arrays that are reported without standard errors."""
        return self._named(self.structure.details, x)

    def _named(self, function: ModelFunction | None, x: jax.Array) -> Named:
        values = function(self.structure.layout.unflatten(x), self.data) if function else {}
        if not isinstance(values, Mapping):
            raise InputError("a function for derived quantities or details must return a dict of arrays")
        return OrderedDict((name, jnp.asarray(value, dtype=float)) for name, value in values.items())

    def distributions(self, x: jax.Array) -> dict[str, Distribution]:
        """The declared observations' distributions, by component."""
        return {name: term for name, term in self.terms(x).items() if isinstance(term, Distribution)}

    def pointwise(self, x: jax.Array) -> OrderedDict[str, dict[str, jax.Array]]:
        """For each observed entry of the data: `expected`, `residual`, and by row `loss` and `log_prob`.

        Rows that are left out keep their prediction, with a NaN residual and no loss.
        """
        data, result = self.data, OrderedDict()
        for distribution in self.distributions(x).values():
            value, weight = masked(distribution, data)
            effective = distribution.weighted(jnp.where(weight > 0, weight, 1.0))
            counts = jnp.reshape(weight, jnp.shape(weight) + (1,) * distribution.event_dims) > 0
            power = weight if effective is distribution else 1.0  # unless the weight is a sample size
            result[distribution.of] = {
                "expected": jnp.broadcast_to(distribution.expected, value.shape),
                "residual": jnp.where(counts, effective.residual(value), jnp.nan),
                "loss": weighted_loss(distribution, data),
                "log_prob": jnp.where(weight > 0, power * effective.log_prob(value), 0.0),
            }
        return result

    def simulate(self, x: jax.Array, key: jax.Array) -> dict[str, jax.Array]:
        """New values for each observed entry of the data."""
        data, result = self.data, {}
        for i, distribution in enumerate(self.distributions(x).values()):
            value, weight = masked(distribution, data)
            effective = distribution.weighted(jnp.where(weight > 0, weight, 1.0))
            result[distribution.of] = effective.sample(jax.random.fold_in(key, i), value.shape)
        return result


def _fresh_digest(problem: Problem, *, priors_only: bool) -> str:
    """A digest of all that the problem's functions would compute if they were traced now."""
    function, families = problem.structure.function, set[type]()

    def watched(parameters: Any, data: Any) -> Any:
        terms = function(parameters, data)
        families.update(map(type, terms.values() if isinstance(terms, Mapping) else [terms]))
        return terms

    def reported(problem: Problem, x: jax.Array) -> Any:
        return problem.components(x), problem.derived(x), problem.details(x)

    def simulated(problem: Problem, x: jax.Array) -> Any:
        key = jax.random.key(0)
        return problem.simulate(x, key), problem.draw_effects(x, problem.free, key)

    x = np.zeros(np.shape(problem.free))
    if priors_only:
        return traces.digest(Problem.log_prior, problem, x)
    try:
        digest = traces.digest(
            reported, replace(problem, structure=replace(problem.structure, function=watched)), x
        )
    except Exception:  # nothing is reused, and a program that needs the function raises the error itself
        return uuid4().hex
    if any(issubclass(family, Distribution) and not traces.is_ours(family) for family in families):
        for part in (Problem.pointwise, simulated):
            with suppress(Exception):  # a user's distribution need not do both
                digest += traces.digest(part, problem, x)
    return digest


def _pinned(structure: Structure, digest: str, first_prior: int) -> Structure:
    """The structure with the digest in its key, and in that of every function that its own call."""
    settings = [
        traces.Pinned(each, digest) if n >= first_prior and isinstance(each, FunctionType) else each
        for n, each in enumerate(structure.settings)
    ]
    derived, details = (
        each and traces.Pinned(each, digest) for each in (structure.derived, structure.details)
    )
    function = traces.Pinned(structure.function, digest)
    return replace(
        structure,
        function=function,
        derived=derived,
        details=details,
        settings=tuple(settings),
        captured=digest,
    )


@program(once=True)
def value_and_gradient(problem: Problem, x: jax.Array) -> tuple[jax.Array, jax.Array, Named]:
    """The objective, its gradient (0 for fixed elements) and its components.

    Every other program calls this one, so that the model is traced and differentiated once.
    """

    def total(x: jax.Array) -> tuple[jax.Array, Named]:
        parts = problem.components(x)
        return jnp.sum(jnp.stack(list(parts.values()))), parts

    (value, parts), gradient = jax.value_and_grad(total, has_aux=True)(x)
    return value, jnp.where(problem.free, gradient, 0.0), parts
