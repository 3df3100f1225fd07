"""Whatever happens to a valid input, the result is a model or an error that names a file."""

import copy
import json
import random
import re
import tomllib
import zipfile
from functools import reduce
from operator import getitem
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from jjm.errors import InputError
from jjm.io.convert import convert
from jjm.io.load import read_source
from jjm.io.model_files.kinds import build_model
from jjm.io.tables import read_table
from tests.paths import SMALL_CTL

pytestmark = pytest.mark.filterwarnings("ignore::jjm.errors.InputWarning", "error::RuntimeWarning")

WORDS = [
    *'-,;"=[]{}#.\n\t\\\x00',
    "",
    "0",
    "-1",
    "1e999",
    "1e-320",
    "9" * 30,
    "NA",
    "nan",
    "true",
    "é",
    "2003",
    "1,5",
]
VALUES = [
    0,
    -1,
    1,
    3,
    0.5,
    1e300,
    10**30,
    2003,
    True,
    "",
    "x",
    "1:3",
    "Cerco",
    [],
    [1],
    [[]],
    {},
    {"1": 1},
    {"x": {}},
]


def mutate(text, generator):
    pieces = re.split(r"(\n)" if generator.random() < 0.3 else r"([^\w.])", text)
    at, other = (generator.randrange(len(pieces)) for _ in range(2))
    action = generator.randrange(8)
    if action == 0:
        return text[: generator.randrange(len(text))]
    pieces[at] = {1: "", 2: pieces[other], 3: pieces[at] * 2}.get(action, generator.choice(WORDS))
    return "".join(pieces)


def accepted(path, settings=None):
    try:
        spec = read_source(path, settings).spec
    except InputError as error:
        assert error.file
        assert error.cause
        return False
    assert all(np.isfinite(fishery.catch).all() for fishery in spec.fisheries)
    assert np.isfinite(build_model(spec).start).all()
    return True


@pytest.mark.parametrize("name", ["small.toml", "catch.csv", "index.csv", "ages.csv", "biology.csv"])
def test_damaged_text(model, name):
    path, generator = model.with_name(name), random.Random(name)
    text, outcomes = path.read_text("utf-8"), set()
    for _ in range(100):
        path.write_text(mutate(text, generator), "utf-8")
        outcomes.add(accepted(model))
    assert outcomes == {True, False}


def keys(value, key=()):
    yield key
    for name, item in value.items() if isinstance(value, dict) else ():
        yield from keys(item, (*key, name))


def test_any_value_under_any_key(tmp_path):
    path = convert(SMALL_CTL, tmp_path)
    generator, outcomes = random.Random(2), set()
    data = tomllib.loads(path.read_text("utf-8"))
    choices = [key for key in keys(data) if key and key != ("kind",)]
    for _ in range(200):
        key = generator.choice(choices)
        value = generator.choice([*VALUES, copy.deepcopy(reduce(getitem, generator.choice(choices), data))])
        outcomes.add(accepted(path, {".".join(map(json.dumps, key)): value}))
    assert outcomes == {True, False}


def test_damaged_workbooks(tmp_path):
    book, path, generator = openpyxl.Workbook(), tmp_path / "table.xlsx", random.Random(3)
    for row in (["year", "catch"], [2001, 1.5], [2002, None]):
        book.active.append(row)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    refused = 0
    for _ in range(40):
        damaged = generator.choice([name for name in parts if "sheet" in name or "workbook" in name])
        with zipfile.ZipFile(path, "w") as archive:
            for name, text in parts.items():
                archive.writestr(name, mutate(text, generator) if name == damaged else text)
        try:
            read_table(path)
        except InputError as error:
            refused += Path(error.file) == path
    assert refused > 10
