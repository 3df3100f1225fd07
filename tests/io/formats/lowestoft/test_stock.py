"""SAM's files: what they mean, the forms that they come in, and how their faults are reported."""

import json
import re

import numpy as np
import pytest

from jjm.errors import InputError, InputWarning
from jjm.io.convert import convert
from jjm.io.load import read_source
from jjm.io.stored.netcdf import plain
from jjm.models.state_space.spec import Group, Scale
from tests.fixtures.state_space import MATURITY, simulate, write

pytestmark = pytest.mark.filterwarnings("error::jjm.errors.InputWarning")

ICES_NAMES = {
    "cn.dat": "CANUM.txt",
    "cw.dat": "weca.dat",
    "sw.dat": "WEST",
    "mo.dat": "cod-MATPROP.txt",
    "nm.dat": "NATMOR.TXT",
    "pf.dat": "FPROP.txt",
    "pm.dat": "MPROP.txt",
    "survey.dat": "FLEET.txt",
}


def read(folder, files):
    return read_source(write(folder, files)).spec


def stated(spec):
    return json.loads(json.dumps(spec, default=plain), parse_constant=str) | {"name": "", "stock": ""}


def with_line(text, number, new):
    lines = text.split("\n")
    lines[number - 1 : number] = [] if new is None else [new]
    return "\n".join(lines)


def with_block(files, name, values):
    """The files with one block of the configuration replaced, or added at its end."""
    text, count = re.subn(rf"\${name}\n[^$]*", f"${name}\n{values}\n", files["model.cfg"])
    return files | {"model.cfg": text if count else f"{text}${name}\n{values}\n"}


def test_the_tables_are_read_in_all_four_layouts(tmp_path, files):
    spec, truth = read(tmp_path, files), simulate()
    spring, eggs = spec.surveys
    assert (spec.years[0], spec.years[-1], spec.catch.years[-1]) == (1995, 2025, 2024)
    np.testing.assert_allclose(spec.catch.values, truth.catch, rtol=1e-4)
    np.testing.assert_array_equal(spec.biology.maturity, np.tile(MATURITY, (31, 1)))
    np.testing.assert_array_equal(spec.biology.f_before_spawning, np.full((31, 5), 0.2))
    np.testing.assert_array_equal(spec.biology.m_before_spawning, np.full((31, 5), 0.2))
    np.testing.assert_allclose(spring.values, truth.survey, rtol=1e-4)  # value over effort
    assert (spring.timing, spring.measures, eggs.measures) == (0.125, "numbers_at_age", "ssb")
    assert np.isnan(eggs.values[::2]).all() and np.isfinite(eggs.values[1::2]).all()


def test_the_configuration_and_its_folder_are_the_same_model(tmp_path, files):
    spec = read(tmp_path / "cod", files)
    assert stated(read_source(tmp_path / "cod" / "model.cfg").spec) == stated(spec)
    assert (spec.name, spec.curve, spec.fbar_ages) == ("cod", "ricker", (2, 4))


def test_without_a_configuration_every_block_has_sams_default(tmp_path, files):
    del files["model.cfg"]
    with pytest.warns(InputWarning, match=r"Fbar is over ages 3 to 5, chosen from the catches"):
        spec = read(tmp_path, files)
    assert spec.f_states == (Group((1,)), Group((2,)), Group((3,)), Group((4, 5)))
    assert spec.n_sd == (Group((1,)), Group((2, 3, 4, 5)))
    assert spec.surveys[0].q == (Group((1,)), Group((2,)), Group((3, 4)))
    assert (spec.curve, spec.f_correlation, spec.plus_group) == ("random_walk", "ar1", True)
    assert not spec.surveys[0].plus_group


def as_excel(text, separator="\t"):
    """Padded to a rectangle, with an empty row below."""
    rows = [line.split(" ") if re.match(r"[-\d]", line) else [line] for line in text.split("\n")]
    return "".join(separator.join(row + [""] * (8 - len(row))) + "\r\n" for row in rows)


FORMS = {
    "Excel's text": lambda text: as_excel(text).encode("cp1252"),
    "Excel's Unicode text": lambda text: as_excel(text).encode("utf-16"),
    "a byte-order mark": lambda text: text.encode("utf-8-sig"),
    "old Macs": lambda text: text.replace("\n", "\r").encode(),
    "the end mark of DOS": lambda text: text.rstrip().encode() + b"\x1a",
}


@pytest.mark.parametrize("form", FORMS)
def test_files_as_windows_and_excel_save_them(tmp_path, files, form):
    saved = {name: FORMS[form](text) for name, text in files.items()}
    assert stated(read(tmp_path / "saved", saved)) == stated(read(tmp_path / "plain", files))


@pytest.mark.parametrize("separator", ",;")
def test_tables_saved_as_csv(tmp_path, files, separator):
    saved = {
        name: as_excel(text, separator) if name.endswith("dat") else text for name, text in files.items()
    }
    assert stated(read(tmp_path / "saved", saved)) == stated(read(tmp_path / "plain", files))


def test_comments_blank_lines_and_further_columns_are_passed_over(tmp_path, files):
    lines = files["cn.dat"].splitlines()
    edited = "\n".join([*lines[:5], "# revised", *(f"{line} 7 # a note\n" for line in lines[5:])])
    assert stated(read(tmp_path / "a", files | {"cn.dat": edited})) == stated(read(tmp_path / "b", files))


def test_ices_names_a_prefix_an_index_file_and_a_folder_of_data(tmp_path, files):
    expected = stated(read(tmp_path / "plain", files))
    assert (
        stated(read(tmp_path / "ices", {ICES_NAMES.get(n, n): text for n, text in files.items()})) == expected
    )
    prefixed = {f"HAKE_{name}": text for name, text in files.items()}
    assert stated(read(tmp_path / "prefix", prefixed)) == expected

    order = ["cn", "cw", "sw", "nm", "mo", "pf", "pm", "survey"]
    listed = {f"s{i}.dat": files[f"{name}.dat"] for i, name in enumerate(order)}
    index = "A stock\n1\n" + "".join(f"C:\\work\\{name}\n" for name in ["total.dat", *listed])
    others = {"index.dat": index, "lf.dat": files["lf.dat"], "model.cfg": files["model.cfg"]}
    assert stated(read(tmp_path / "index", listed | others)) == expected

    write(tmp_path / "web" / "conf", {"model.cfg": files.pop("model.cfg")})
    write(tmp_path / "web" / "data", files)
    for path in ("web", "web/conf/model.cfg"):
        assert stated(read_source(tmp_path / path).spec) == expected


@pytest.mark.parametrize(
    ("name", "line", "new", "message"),
    [
        ("cn.dat", 9, "1 2 3 4", "line 9: this row is short: it has 4 values, and needs 5"),
        ("cn.dat", 9, "1 2 3 4 5 000", "line 9: this row is long"),
        ("cn.dat", 9, "1 2,5 3 4 5", "line 9: '2,5' has a comma.*decimal comma"),
        ("cn.dat", 9, "1 2 3 4 #DIV/0!", "line 9: '#DIV/0!' is not a number"),
        ("cn.dat", 9, None, "line 3: the years 1995 to 2024 need 30 rows, but there are 29"),
        ("cn.dat", 5, "4", "line 5: the code must be 1"),
        ("cn.dat", 4, "2 6", "line 4: Catch has ages 2-6, but nm.dat has 1-5"),
        ("cn.dat", 36, "#' @weight", "line 36: the attribute 'weight' is not supported"),
        ("cw.dat", 3, "1996 2025", "line 3: this table has the years 1996-2025, but cn.dat has 1995-2024"),
        (
            "sw.dat",
            3,
            "1994 2024",
            "line 3: this table has the years 1994-2024, but survey.dat has 1995-2025",
        ),
        ("sw.dat", 4, "0 4", "line 4: this table has ages 0-4, but nm.dat has 1-5"),
        ("nm.dat", 4, "0 4", "line 4: this table has ages 0-4, but sw.dat has 1-5"),
        ("sw.dat", 7, "1 NA 1 1 1", "line 7: the stock weight is missing for age 2 in 1996"),
        ("mo.dat", 6, "0 30 80 100 100", "line 6: the share mature must be from 0 to 1, not 30"),
        ("pf.dat", 6, "0.2 0.2", "line 6: code 3 means one value for all ages"),
        ("survey.dat", 5, "1 1 0 0,25", "line 5: '0,25' has a comma"),
        ("survey.dat", 5, "1 1 3 4", "line 5: the start and end, 3 and 4, must be shares"),
        ("survey.dat", 8, "1 2 3 4", "line 8: this row is short"),
        ("survey.dat", 8, "0 2 3 4 5", "line 8: the effort is 0"),
        ("survey.dat", 8, None, "line 4: the years 1995 to 2025 need 31 rows, but there are 30"),
        ("model.cfg", 10, "-1 -1 -1 -1", r"line 10, \$keyLogFsta: this needs 5 columns.* but has 4"),
        ("model.cfg", 10, None, r"line 8, \$keyLogFsta: this needs 3 rows.* but has 2"),
        ("model.cfg", 10, "4 5 6 7 7", r"line 10, \$keyLogFsta: several catch fleets are not supported"),
        ("model.cfg", 16, "0 1 2.5 2 -1", r"line 16, \$keyLogFpar: '2.5' is not a whole number"),
        ("model.cfg", 20, "1 1 -1 1 -1", r"line 20, \$keyVarObs: age 3 needs a parameter"),
        ("model.cfg", 5, "6", r"line 5, \$maxAge: this is 6, but nm.dat has ages 1-5"),
        ("model.cfg", 25, "2 7", r"line 25, \$fbarRange: ages 2 to 7 are not a range within 1-5"),
        (
            "model.cfg",
            12,
            "$corFlags",
            "line 12: the option 'corFlags' is not supported. Did you mean 'corFlag'",
        ),
    ],
)
def test_a_fault_names_its_file_line_and_cause(tmp_path, files, name, line, new, message):
    with pytest.raises(InputError, match=f"{name}: {message}"):
        read(tmp_path, files | {name: with_line(files[name], line, new)})


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("corFlag", "3"),
        ("corFlag", "4"),
        ("obsLikelihoodFlag", '"LN" "ALN" "LN"'),
        ("stockRecruitmentModelCode", "61"),
        ("keyBiomassTreat", "-1 -1 1"),
        ("keyXtraSd", "1 2000 2 0"),
        ("keyVarLogP", "0 1"),
        ("fracMixF", "0.1"),
        ("fracMixN", "0 0 0.1 0 0"),
        ("fracMixObs", "0 0.5 0"),
        *((f"{each}Model", "1") for each in ("stockWeight", "catchWeight", "mature", "mortality")),
        ("logNMeanAssumption", "0 1"),
        ("initState", "1"),
    ],
)
def test_an_unsupported_option_is_refused_by_name(tmp_path, files, name, values):
    with pytest.raises(InputError, match=rf"model.cfg: line \d+, \${name}: .*not supported"):
        read(tmp_path, with_block(files, name, values))


@pytest.mark.parametrize(
    ("name", "message"),
    [("tag.dat", "tags are not"), ("cn_00002.dat", "several catch fleets"), ("CANUM.txt", "the same table")],
)
def test_a_file_that_would_be_left_out_is_refused(tmp_path, files, name, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, files | {name: files["cn.dat"]})


@pytest.mark.parametrize("name", ["cn.dat", "survey.dat", "model.cfg"])
def test_an_empty_file_is_refused(tmp_path, files, name):
    with pytest.raises(InputError, match=f"{name}: (the file ends early|there is no survey|the file has no)"):
        read(tmp_path, files | {name: ""})


def test_a_missing_table_is_named(tmp_path, files):
    del files["pf.dat"]
    with pytest.warns(InputWarning, match="there is no pf.dat or FPROP"):
        assert not read(tmp_path / "a", files).biology.f_before_spawning.any()
    del files["nm.dat"]
    with pytest.raises(InputError, match=r"there is no nm.dat or NATMOR"):
        read(tmp_path / "b", files)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("keyQpow", "0 0 0 0 0\n-1 -1 -1 -1 -1\n-1 -1 -1 -1 -1"),
        ("keyCorObs", "NA NA NA NA\n0 0 0 -1\n-1 -1 -1 -1"),
        ("obsCorStruct", '"ID" "AR" "ID"'),
        ("constRecBreaks", "2005"),
        ("keyScaledYears", "2005"),
        ("fixVarToWeight", "1"),
    ],
)
def test_a_setting_without_effect_gets_a_warning(tmp_path, files, name, values):
    with pytest.warns(InputWarning, match=rf"\${name}: .*no effect"):
        read(tmp_path, with_block(files, name, values))


def test_keys_shared_between_fleets_and_scales_survive_conversion(tmp_path, files):
    for name, values in {
        "keyVarObs": "0 1 1 1 1\n0 2 2 2 -1\n2 -1 -1 -1 -1",
        "keyLogFsta": "1 0 2 3 3\n-1 -1 -1 -1 -1\n-1 -1 -1 -1 -1",
        "noScaledYears": "3",
        "keyScaledYears": "2000 2001 2002",
        "keyParScaledYA": "0 0 1 1 1\n0 -1 -1 -1 -1\n2 2 2 2 2",
    }.items():
        files = with_block(files, name, values)
    spec = read(tmp_path / "sam", files)
    assert spec.catch.sd[0] == spec.surveys[0].sd[0] == Group((1,), "key_0")
    assert spec.f_states[:2] == (Group((2,)), Group((1,)))
    assert spec.catch.scales[:2] == (Scale((2000,), (1, 2), "key_0"), Scale((2001,), (1,), "key_0"))
    assert stated(read_source(convert(tmp_path / "sam", tmp_path / "toml")).spec) == stated(spec)


def test_the_reference_stocks_survive_conversion(reference, tmp_path):
    cases = sorted((reference / "state_space").glob("*/model.cfg"))
    assert len(cases) >= 7
    for case in cases:
        path = convert(case, tmp_path / case.parent.name)
        assert stated(read_source(path).spec) == stated(read_source(case).spec), case
