"""The model file of a production model."""

from jjm.io.model_files.catch_driven.read import check_indices, read_catches, read_index
from jjm.io.model_files.production.schema import ProductionFile
from jjm.io.model_files.source import ModelFile
from jjm.models.production.spec import SHAPED, ProductionSpec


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
    check_indices(source, file.indices)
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
            timing=keys.timing,
        )
        for name, keys in file.indices.items()
    )
    plain = ("name", "stock", "catch_unit", "errors", "curve", "max_exploitation", "shortfall_penalty")
    return ProductionSpec(
        first_year=first,
        catch=catches["catch"],
        indices=indices,
        **{key: getattr(file, key) for key in plain},
        **{name: parameter.setting() for name, parameter in file.parameters if parameter},
    )
