"""The model file of a production model."""

from jjm.errors import suggest
from jjm.io.files import limits
from jjm.io.model_files.catch_driven.read import check_indices, check_names, read_catches, read_index
from jjm.io.model_files.catch_driven.schema import TimedIndexTable
from jjm.io.model_files.production.schema import ProductionFile
from jjm.io.model_files.production.wide import read_wide
from jjm.io.model_files.source import ModelFile
from jjm.io.tables import Table
from jjm.models.production.spec import SHAPED, ProductionSpec


def _indices(file: ProductionFile, source: ModelFile) -> tuple[dict[str, TimedIndexTable], dict[str, Table]]:
    """The keys of every index, and the rows of those that are columns of a wide table."""
    if file.wide_indices is None:
        if "indices" not in file.model_fields_set:
            raise source.error("the key 'indices' is missing. Give that, or 'wide_indices'.")
        check_indices(source, file.indices)
        return file.indices, {}
    tables, indices = read_wide(file.wide_indices), {}
    for name in tables:
        keys = file.indices.get(name) or TimedIndexTable()
        if keys.table:
            cause = "the wide table has this index too. Rename one, or list it in wide_indices.ignore."
            raise source.error(cause, "indices", name, "table")
        if "timing" not in keys.model_fields_set:
            keys = keys.model_copy(update={"timing": file.wide_indices.timing})
        indices[name] = keys
    for name, keys in file.indices.items():
        if name in tables or (name in file.wide_indices.ignore and not keys.table):
            continue
        if not keys.table and not (keys.q and keys.sigma):
            raise source.error(f"the wide table has no such column. {suggest(name, tables)}", "indices", name)
        indices[name] = keys
    check_names(source, "wide_indices", indices, limits.FLEETS)
    if not tables:
        check_indices(source, indices)
    return indices, tables


def read_spec(file: ProductionFile, source: ModelFile) -> ProductionSpec:
    if file.curve in SHAPED and file.parameters.p is None:
        raise source.error("this curve needs parameters.p, the share of B0 at which it peaks.", "curve")
    # A variant may change the curve and leave its base's p behind.
    stated_together = (
        source.file_of("curve") == source.file_of("parameters", "p") or "curve" not in source.data
    )
    if file.curve not in SHAPED and file.parameters.p and stated_together:
        raise source.error(
            f"the {file.curve} curve has no p. Those with one: {', '.join(SHAPED)}.", "parameters", "p"
        )
    if file.parameters.sigma_process and file.errors == "sum_of_squares":
        raise source.error("process error needs a likelihood, which a sum of squares is not.", "errors")
    index_keys, tables = _indices(file, source)
    first, catches = read_catches({"catch": file.catch}, file, source)
    last = first + catches["catch"].size - 1
    indices = tuple(
        # The start of the year after the last catch is known too.
        read_index(
            name,
            keys,
            file,
            source,
            (first, last + (not keys.timing and file.last_year is None)),
            tables.get(name),
            timing=keys.timing,
        )
        for name, keys in index_keys.items()
    )
    plain = (
        "name",
        "stock",
        "catch_unit",
        "errors",
        "curve",
        "r_is",
        "max_exploitation",
        "shortfall_penalty",
    )
    return ProductionSpec(
        first_year=first,
        catch=catches["catch"],
        indices=indices,
        **{key: getattr(file, key) for key in plain},
        **{name: parameter.setting() for name, parameter in file.parameters if parameter},
    )
