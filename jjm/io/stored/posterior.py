"""A posterior's output files, and `posterior.nc` read back."""

import json
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jjm.io.files.atomic import staged, write_csv
from jjm.io.files.text import StrPath
from jjm.io.stored.fit import get_fit, json_text, put_fit, versions
from jjm.io.stored.netcdf import arrays, put, reading, writing

if TYPE_CHECKING:
    from jjm.engine import Model
    from jjm.engine.sampling.posterior import Posterior

FORMAT = "jjm posterior"
FORMAT_VERSION = 1
FILE = "posterior.nc"
_OWN = "jjm"  # the group that holds the fit and the table; all the others are ArviZ's


def write_posterior_files(posterior: "Posterior", folder: Path) -> None:
    """Write the three files into a staging folder."""
    from xarray.backends import H5NetCDFStore

    made_by = versions() | {name: version(name) for name in ("numpyro", "arviz")}
    about = posterior.diagnostics | {"versions": made_by, "inputs": dict(posterior.fit.model.inputs)}
    (folder / "sampling.json").write_bytes(json_text(about).encode())
    write_csv(posterior.table, folder / "posterior.csv")
    with writing(folder / FILE, FORMAT, FORMAT_VERSION) as file:
        file.attrs.update(converged=int(posterior.converged), settings=json.dumps(posterior.origin.settings))
        for name, data in posterior._datasets().items():
            data.dump_to_store(H5NetCDFStore(file, group=name, mode="w"))
        own = file.create_group(_OWN)
        put_fit(own.create_group("fit"), posterior.fit)
        table = own.create_group("table")
        for title, column in posterior.table.items():
            put(table, str(title), column.to_numpy(), ["row"])


def save_posterior(posterior: "Posterior", folder: StrPath) -> None:
    """Write `posterior.nc`, `posterior.csv` and `sampling.json` into a folder: all, or none."""
    with staged(folder) as stage:
        write_posterior_files(posterior, stage)


def is_stored_posterior(path: StrPath) -> bool:
    """Whether this is a posterior's file, whatever its name. A folder is not: it may hold a fit as well."""
    import h5netcdf

    try:
        with h5netcdf.File(str(path), "r") as file:
            return bool(file.attrs.get("format") == FORMAT)
    except (OSError, ValueError):
        return False


def open_posterior(path: StrPath, *, model: "Model | None" = None) -> "Posterior":
    """Reopen a `posterior.nc`, or the one in a folder, with its fit. `model` is as in `open_fit`."""
    import pandas as pd
    import xarray as xr

    from jjm.engine.sampling.posterior import Origin, assemble

    path = Path(path) / FILE if Path(path).is_dir() else Path(path)
    with reading(path, FORMAT, FORMAT_VERSION) as file:
        groups: dict[str, Any] = {
            name: xr.open_dataset(
                xr.backends.H5NetCDFStore(file, group=name), decode_timedelta=False
            ).compute()
            for name in file.groups
            if name != _OWN
        }
        for name, data in groups.items():
            groups[name] = data.drop_encoding()
            groups[name].set_close(None)
        fit, table = get_fit(file[_OWN]["fit"], path, model), pd.DataFrame(arrays(file[_OWN]["table"]))
        sizes = groups["posterior"].sizes["chain"], groups["posterior"].sizes["draw"]
        return assemble(groups, Origin(fit, json.loads(file.attrs["settings"]), table, sizes))
