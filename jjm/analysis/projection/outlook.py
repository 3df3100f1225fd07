"""Next year as a catch rule sees it, for any model that has a projector.

The stock is stepped on with no random deviations. S counts the stocks.
"""

from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jjm.analysis.projection.paths import Noise, Parts, Paths, one_year
from jjm.analysis.projection.scenarios import Interim
from jjm.blocks.roots import find_root
from jjm.errors import InputError
from jjm.models.projection import Kind, Projector, Start

LIGHT = 1e-3  # a multiple of F that meets no model's cap on fishing
REPLACEMENT_GRID = np.append(0.0, np.geomspace(0.01, 10.0, 10))  # values of F, which bracket the lowest root


class Terms(NamedTuple):
    """The settings of a projector that a rule's programs depend on."""

    indices: tuple[str, ...]  # in the model's order, which a compiled program's dict would lose
    normals: int
    uniforms: int
    basis: Kind  # the kind of target that any F is expressed as a multiple of

    @classmethod
    def of(cls, projector: Projector) -> "Terms":
        # The last F will not do, as it is zero after a closure.
        basis: Kind = "fbar" if projector.has_fbar else "fmsy"
        return cls(tuple(projector.past_indices), projector.normals, projector.uniforms, basis)

    @property
    def calm(self) -> Noise:
        """One year with no deviations."""
        return Noise(jnp.zeros(self.normals), jnp.full(self.uniforms, 0.5))


class Standing(NamedTuple):
    """Where a stock stands at the start of a year: in truth, or by an assessment."""

    state: Any
    elapsed: Any
    last_f: Any  # [S]
    lowest_ratio: Any  # [S], or None


def first_standing(parts: Parts, terms: Terms, start: Start) -> Standing:
    as_before = one_year(parts, "f", start, start.state, (1.0, 0, *terms.calm))[1]
    return Standing(start.state, jnp.zeros((), int), as_before.get("f"), start.lowest_ratio)


def advance(
    parts: Parts,
    kind: Kind,
    start: Start,
    standing: Standing,
    target: ArrayLike,
    noise: Noise,
    interim: Interim | None = None,
) -> tuple[Standing, Paths, Any]:
    """One year on: where the stock then stands, what is reported, and the indices."""
    year = (target, standing.elapsed, *noise)
    state, values, indices = one_year(parts, kind, start, standing.state, year, interim)
    lowest = standing.lowest_ratio
    if lowest is not None:
        lowest = jnp.minimum(lowest, values[parts.measure] / values[f"{parts.measure}_unfished"])
    return Standing(state, standing.elapsed + 1, values.get("f"), lowest), values, indices


class Outlook:
    """`seen.stock`. Every value has one element for each stock, and F is on the scale of the model's `f`.

    Only what a rule reads is computed, and `read` records what that was.
    """

    def __init__(self, parts: Parts, terms: Terms, start: Start, standing: Standing) -> None:
        self._parts, self._terms, self._start, self._standing = parts, terms, start, standing
        self.read: set[str] = set()

    @property
    def last_f(self) -> jax.Array:
        """The F of the year before."""
        self.read.add("last_f")
        if self._standing.last_f is None:
            raise InputError("this rule needs F, and the model's projections report no 'f'.")
        return self._standing.last_f

    @cached_property
    def ssb(self) -> jax.Array:
        """The year's SSB if F stays as it was. It is fishable biomass in a model whose Bmsy is."""
        return self._unchanged[self._parts.measure]

    @property
    def b0(self) -> jax.Array:
        self.read.add("b0")
        return self._start.b0

    @cached_property
    def bmsy(self) -> jax.Array:
        self.read.add("bmsy")
        return self._unchanged.get("bmsy", self._start.bmsy)  # by year where it is dynamic

    @cached_property
    def fmsy(self) -> jax.Array:
        self.read.add("fmsy")
        light = advance(self._parts, "fmsy", self._start, self._standing, LIGHT, self._terms.calm)[1]
        return light["f"] / LIGHT

    @cached_property
    def blim(self) -> jax.Array:
        """The lowest past ratio of SSB to unfished SSB, times the year's unfished SSB."""
        if self._standing.lowest_ratio is None:
            raise InputError("is needed, as this model does not follow an unfished stock.", place="blim")
        return self._standing.lowest_ratio * self._unchanged[f"{self._parts.measure}_unfished"]

    def catch_at(self, f: ArrayLike, scale: str = "f") -> jax.Array:
        """The year's catch at an F. With `scale="fbar"`, at an Fbar."""
        if scale not in self._light:
            raise InputError(f"the projections of this model report no '{scale}'.", place=scale)
        return self._held(self._multiple(f, scale), 1)[0]["catch"]

    @cached_property
    def replacement_yield(self) -> jax.Array:
        """The year's catch at the F that, held for two years, gives the same SSB in both.

        It is 0 if the stock would fall unfished, and the catch at the highest F if none would make it fall.
        """

        def gain(f: ArrayLike) -> jax.Array:
            first, second = self._held(self._multiple(f, "f"), 2)
            return second[self._parts.measure] - first[self._parts.measure]

        grid = jnp.asarray(REPLACEMENT_GRID)
        falls = ~(jax.vmap(gain)(grid) > 0)
        above = jnp.where(falls.any(axis=0), jnp.argmax(falls, axis=0), grid.size - 1)
        lower, upper = grid[jnp.maximum(above - 1, 0)], grid[above]
        return self.catch_at(find_root(gain, lower, upper, start=lower).x)

    @cached_property
    def _light(self) -> Paths:
        self.read.add("state")
        return self._step(self._standing, LIGHT)[1]

    @cached_property
    def _unchanged(self) -> Paths:
        return self._held(self._multiple(self.last_f, "f"), 1)[0]

    def _multiple(self, f: ArrayLike, scale: str) -> jax.Array:
        unit = self._light[scale] / LIGHT
        return jnp.where(unit > 0, f / unit, 0.0)

    def _step(self, standing: Standing, multiple: ArrayLike) -> tuple[Standing, Paths]:
        return advance(self._parts, self._terms.basis, self._start, standing, multiple, self._terms.calm)[:2]

    def _held(self, multiples: jax.Array, years: int) -> list[Paths]:
        """Some years with each stock at its own multiple [S]. A step takes one, so each stock has a run."""

        def run(multiple: jax.Array, stock: jax.Array) -> list[Paths]:
            standing, path = self._standing, []
            for _ in range(years):
                standing, values = self._step(standing, multiple)
                path.append({name: each[stock] for name, each in values.items() if name != "fleet_catch"})
            return path

        return jax.vmap(run)(multiples, jnp.arange(multiples.size))
