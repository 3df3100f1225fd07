import warnings
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

import jjm
from jjm.io.formats.jjm.parameters import par_vector
from tests.paths import SMALL_CTL


@pytest.fixture(scope="session")
def official(reference):
    """A reference case: our model, the official estimates, `_R.rep` blocks by stock and the `.std` file."""
    results = reference / "jjm" / "results"

    def blocks(path):
        found = {}
        for block in path.read_text().split("$")[1:]:
            name, *rows = block.strip().splitlines()
            if name.startswith(("msy_mt", "SSB", "Catch_fut", "F35", "F40")) and rows:
                found[name.strip()] = np.loadtxt(rows)
        return found

    @cache
    def case(name):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jjm.InputWarning)
            model = jjm.load(reference / "jjm" / "config" / f"{name}.ctl")
        std = {}
        for line in (results / f"{name}.std").read_text().splitlines()[1:]:
            _, quantity, *numbers = line.split()
            std.setdefault(quantity, []).append(np.array(numbers, dtype=float))
        return SimpleNamespace(
            model=model,
            x=par_vector(model, results / f"{name}.par"),
            reports=[blocks(path) for path in sorted(results.glob(f"{name}_?_R.rep"))],
            std={quantity: np.transpose(rows) for quantity, rows in std.items()},  # estimates, then errors
            yields=results / f"{name}.yld",
        )

    return case


@pytest.fixture(scope="session")
def small_fit():
    return jjm.fit(jjm.load(SMALL_CTL))
