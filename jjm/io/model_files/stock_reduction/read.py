"""The model file of a stock reduction model."""

import numpy as np

from jjm.errors import suggest
from jjm.io.files import limits
from jjm.io.model_files.catch_driven import read
from jjm.io.model_files.catch_driven.schema import (
    setting,
)
from jjm.io.model_files.schema import TableFile
from jjm.io.model_files.source import ModelFile
from jjm.io.model_files.stock_reduction.schema import StockReductionFile
from jjm.io.tables import Column
from jjm.models.catch_driven.spec import ESTIMATED, Index
from jjm.models.stock_reduction.spec import Species, StockReductionSpec

SHARED = "shared catch"  # the name of the fishery on all species that have no catch of their own


def _strengths(table: TableFile | None, file: StockReductionFile, years: range) -> np.ndarray:
    """A year that the table leaves out has average strength."""
    strengths = np.ones(len(years))
    if table is not None:
        rows = table.read([read.YEAR, Column("strength", missing=True, positive=True)])
        rows = read.within(rows.take(~np.isnan(rows["strength"])), file, years[0], years[-1]).sorted_by(
            "year"
        )
        strengths[rows["year"] - years[0]] = rows["strength"]
    return strengths


def _species(name: str, fishery: str, file: StockReductionFile, source: ModelFile, years: range) -> Species:
    keys, ages, where = file.species[name], 1 + np.arange(file.last_age), ("species", name)
    growth = keys.growth.growth(), (keys.male.growth or keys.growth).growth()
    if max(sex.t0 for sex in growth) >= 1:
        raise source.error("t0 must be below 1, or fish of age 1 have no length.", *where, "growth")
    female = male = read.at_age(keys.vulnerability, ages, source, *where, "vulnerability")
    if keys.male.vulnerability:
        male = read.at_age(keys.male.vulnerability, ages, source, *where, "male", "vulnerability")
    return Species(
        name=name,
        fishery=fishery,
        b0=setting(keys.b0) or ESTIMATED,
        M=keys.M.setting(),
        steepness=keys.steepness.setting(),
        growth=growth,
        vulnerability=np.array([female, male]),
        maturity=read.at_age(keys.maturity, ages, source, *where, "maturity"),
        male_relative_m=keys.male.relative_M,
        year_class_strength=_strengths(keys.year_class_strengths, file, years),
        reference_f=keys.reference_f,
    )


def _index(name: str, file: StockReductionFile, source: ModelFile, years: range) -> Index:
    keys = file.indices[name]
    species = (keys.species,) if isinstance(keys.species, str) else tuple(keys.species)
    if not species and len(file.species) > 1:
        raise source.error(
            "the key 'species' is missing: name the one, or list those, that it follows.", "indices", name
        )
    for each in species:
        if each not in file.species:
            cause = f"there is no species '{each}'. {suggest(each, file.species)}"
            raise source.error(cause, "indices", name, "species")
    of = tuple(map(str, species))
    return read.read_index(name, keys, file, source, (years[0], years[-1]), timing=keys.timing, of=of)


def read_spec(file: StockReductionFile, source: ModelFile) -> StockReductionSpec:
    read.check_names(source, "species", file.species, limits.STOCKS)
    read.check_indices(source, file.indices)
    sharing = [name for name, keys in file.species.items() if keys.catch is None]
    if file.catch and not sharing:
        raise source.error("every species has a catch of its own, so this one would not be taken.", "catch")
    fishery = {name: SHARED if name in sharing and len(sharing) > 1 else name for name in file.species}
    tables = {}
    for name, keys in file.species.items():
        if not (table := keys.catch or file.catch):
            raise source.error("the key 'catch' is missing.", "species", name)
        tables[fishery[name]] = table
    first, catches = read.read_catches(tables, file, source)
    for name in file.species:
        if not catches[fishery[name]].any():
            raise source.error("every catch is zero, so nothing sets its size.", "species", name, "catch")
    catch = np.array(list(catches.values()))
    years = range(first, first + catch.shape[1])
    plain = ("name", "catch_unit", "errors", "plus_group", "max_exploitation", "shortfall_penalty")
    return StockReductionSpec(
        first_year=first,
        fisheries=tuple(catches),
        catch=catch,
        species=tuple(_species(name, fishery[name], file, source, years) for name in file.species),
        indices=tuple(_index(name, file, source, years) for name in file.indices),
        **{key: getattr(file, key) for key in plain},
    )
