"""The bundled tables of simulated tows and pots."""

from pathlib import Path

import pandas as pd

from jjm.errors import InputError, suggest

_HERE = Path(__file__).resolve()
# Inside the package in a wheel, and beside it in a checkout.
_PLACES = [root / "data" / "simulated" for root in (_HERE.parents[1] / "examples", _HERE.parents[2])]
FOLDER = next((place for place in _PLACES if place.is_dir()), _PLACES[0])


def simulated_file(name: str) -> Path:
    files = {path.stem: path for path in sorted(FOLDER.glob("*.csv"))}
    if name not in files:
        raise InputError(f"there is no simulated table '{name}'. {suggest(name, files)}")
    return files[name]


def simulated(name: str) -> pd.DataFrame:
    """Made-up data: tows, catch, observed_tows, landings, pots, strata, lengths, otoliths or truth."""
    return pd.read_csv(simulated_file(name), comment="#")
