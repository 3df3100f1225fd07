"""Reading and writing control, data and parameter files."""

import random
import re
import warnings
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest

from jjm.errors import InputError, InputWarning
from jjm.io.formats.jjm import read_control, read_par, write_control
from jjm.io.model_files.catch_at_age.checks import check_spec
from jjm.models.catch_at_age.spec import Estimable, Selectivity, Steps

HERE = Path(__file__).parent
TEXTS = {kind: (HERE / f"small.{kind}").read_text() for kind in ("ctl", "dat")}


def save(folder, **texts):
    for kind, text in (TEXTS | texts).items():
        (folder / f"small.{kind}").write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / "small.ctl"


def edited(text, label, down, column, new):
    """Replace one token, `down` lines below a comment; return the text and that line's number."""
    lines = text.split("\n")
    row = lines.index(f"# {label}") + down
    words = lines[row].split()
    words[column] = new
    lines[row] = " ".join(words)
    return "\n".join(lines), row + 1


def save_edits(folder, *edits):
    texts = dict(TEXTS)
    for kind, *edit in edits:
        texts[kind], _ = edited(texts[kind], *edit)
    return save(folder, **texts)


def refusal(path):
    with pytest.raises(InputError) as caught:
        read_control(path)
    return caught.value


def line_of(error):
    return int(re.match(r"line (\d+), \w", error.place)[1])


def assert_same(spec, other):
    np.testing.assert_equal(asdict(spec), asdict(other))


@pytest.fixture(scope="module")
def small():
    return read_control(HERE / "small.ctl")


def test_fields_land_in_their_places(small):
    trawl, seine = small.fisheries
    survey, cpue = small.indices
    assert (small.first_year, small.last_year, small.first_age, small.last_age) == (2001, 2020, 1, 6)
    assert trawl.selectivity == Selectivity("coefficients", (0.2, 0.6, 1, 1, 1, 1), 2, 4, (2011,), (0.5,))
    assert (seine.selectivity.dome, survey.selectivity.curvature) == (2, 0.8)
    assert (trawl.ages.values.shape, seine.lengths.values.shape) == ((18, 6), (8, 9))
    assert survey.lengths.years.tolist() == [2004, 2011, 2019]
    assert (survey.shares, cpue.shares) == (None, ("fishery", "Trawl"))
    assert (cpue.q, cpue.q_steps, cpue.month) == (Estimable(0.002, 5, 3), Steps((2013,), (0.2,), 4), 7)
    assert small.ageing_error[0].tolist() == [0.95, 0.1, 0, 0, 0, 0]


def test_two_stocks_and_their_regimes(reference):
    spec = read_control(reference / "jjm/config/h2_1.07.ctl")
    north = spec.stocks[1]
    assert [(it.first_year, it.recruitment, it.mortality) for it in north.regimes] == [
        (1970, "2", "2"),
        (1999, "3", "2"),
    ]
    assert [fleet.name for fleet in spec.fisheries if fleet.stock == north.name] == ["FarNorth"]
    assert spec.mortality_sets[1].m.value == 0.33


@pytest.mark.filterwarnings("ignore:.*catches are zero")
def test_every_reference_case_survives_a_round_trip(reference, tmp_path):
    files = sorted(reference.glob("jjm/config/*.ctl"))
    assert len(files) >= 14
    for file in files:
        spec = read_control(file)
        assert_same(read_control(write_control(spec, tmp_path / file.stem)), spec)


def test_writing_keeps_every_digit_and_overwrites_nothing(small, tmp_path):
    trawl = replace(small.fisheries[0], catch=small.fisheries[0].catch / 3e7)
    spec = replace(small, name="../a b", fisheries=(trawl, small.fisheries[1]))
    path = write_control(spec, tmp_path)
    assert path.parent == tmp_path
    assert_same(read_control(path), replace(spec, name="../a_b"))
    with pytest.raises(InputError, match="exists already"):
        write_control(spec, tmp_path)


def test_what_a_control_file_cannot_state_is_not_lost_silently(small, tmp_path):
    with pytest.raises(InputError, match="normalised"):
        write_control(replace(small, recruitment_density="normalised"), tmp_path)
    with pytest.warns(InputWarning, match="-fut_sel 3"):
        write_control(replace(small, future_selectivity_years=3), tmp_path)
    with pytest.warns(InputWarning, match="needs a projection year"):
        write_control(replace(small, projection_years=0), tmp_path / "unprojected")
    with pytest.warns(InputWarning, match="needs an index"):
        path = write_control(replace(small, indices=()), tmp_path / "none")
    assert_same(read_control(path), replace(small, indices=()))


SAVED_AS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "cp1252": lambda text: text.replace("# ", "# año… ").encode("cp1252"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "excel": lambda text: text.replace(" ", "\t").replace("\n", '\t\t\r\n"#a, b"\t#\t#\r\n'),
    "one line": lambda text: " ".join(re.sub("#.*", "", text).split()),
    "one token a line": lambda text: "\n".join(re.sub("#.*", "", text).split()),
    "wrapped": lambda text: re.sub(r"((\S+ ){7})", "\\1\n", " ".join(re.sub("#.*", "", text).split())),
    "notes at the end": lambda text: text + "\nfleet names 1 2 3\n",
    "comments after values": lambda text: text.replace("\n", "# 1 2\n"),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_files_as_people_save_them(small, tmp_path, form):
    assert_same(read_control(save(tmp_path, **{k: SAVED_AS[form](text) for k, text in TEXTS.items()})), small)


def test_data_file_is_found_in_input_whatever_its_case(small, tmp_path):
    for name, kind in (("config/small.ctl", "ctl"), ("Input/SMALL.dat", "dat")):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text(TEXTS[kind])
    assert_same(read_control(tmp_path / "config/small.ctl"), small)
    (tmp_path / "Input/SMALL.dat").unlink()
    assert "small.ctl: line 2, data file: cannot find" in str(refusal(tmp_path / "config/small.ctl"))


# The file, a comment in it, lines below that, the column, the new token, and what the message must hold.
FAULTS = [
    ("dat", "catch", 2, 3, "-4", "catch of Seine: the catch in 2004 is -4"),
    ("dat", "catch", 1, 3, "abc", "catch of Trawl: 'abc' is not a number"),
    ("dat", "catch", 1, 3, "12,5", "decimal points"),
    ("dat", "catch", 1, 3, "nan", "not a number"),
    ("dat", "catch", 1, 3, "1e999", "too large"),
    ("dat", "catch", 1, 3, "1e200", "plausible"),
    ("dat", "CV of the catch", 1, 0, "0", "CV of the catch in 2001 is 0"),
    ("dat", "CV of the catch", 1, 0, "1e-12", "CV in 2001 is below"),
    ("dat", "years", 2, 0, "2000000000", "last year: 2000000000 is outside"),
    ("dat", "ages", 2, 0, "99999", "last age"),
    ("dat", "length bins", 1, 0, "999999999", "number of length bins"),
    ("dat", "length bins", 2, 1, "12", "must ascend"),
    ("dat", "fisheries", 1, 0, "100000", "number of fisheries"),
    ("dat", "fisheries", 2, 0, "Trawl", "asks for 2"),
    ("dat", "fisheries", 2, 0, "Trawl%Trawl", "used twice"),
    ("dat", "number of age years", 2, 0, "-1", "number of age years of Seine"),
    ("dat", "age years", 1, 17, "2021", "year 2021 is outside the model's years, 2001 to 2020"),
    ("dat", "age years", 1, 1, "2003", "listed twice"),
    ("dat", "age years", 1, 1, "2002", "must ascend"),
    ("dat", "age years", 1, 1, "2004.5", "not a whole number"),
    ("dat", "age sample sizes", 1, 1, "-1", "sample size in 2004"),
    ("dat", "ages of Trawl", 3, 2, "-1", "age composition in 2005 is -1"),
    ("dat", "weights of Seine", 5, 2, "-1", "weights of Seine: a weight in 2005"),
    ("dat", "index values", 2, 1, "0", "index values of CPUE: the index in 2006 is 0"),
    ("dat", "standard errors", 1, 0, "0", "standard error in 2004 is 0"),
    ("dat", "months", 2, 0, "15", "month of CPUE"),
    ("dat", "spawning month", 1, 0, "-3", "not a month"),
    ("ctl", "stocks", 1, 0, "0", "number of stocks"),
    ("ctl", "stocks", 4, 1, "2", "stock of Seine"),
    ("ctl", "stocks", 5, 2, "3", "of Survey"),
    ("ctl", "stocks", 6, 3, "3", "there is no fishery 3"),
    ("ctl", "curve", 1, 0, "5", "curve type"),
    ("ctl", "peel", 1, 0, "-1", "negative"),
    ("ctl", "peel", 1, 0, "16", "without a curve year"),
    ("ctl", "peel", 1, 0, "40", "too much"),
    ("ctl", "recruitment map", 1, 0, "0", "recruitment set"),
    ("ctl", "steepness", 1, 0, "0.2", "above 0.2"),
    ("ctl", "sigma R", 1, 0, "0", "σR is 0"),
    ("ctl", "curve years", 1, 0, "1990", "year 1990 is outside"),
    ("ctl", "M", 1, 0, "-0.3", "M is -0.3"),
    ("ctl", "M", 1, 0, "23", "a rate per year"),
    ("ctl", "q", 2, 1, "0", "CV of its prior"),
    ("ctl", "years of the steps of q", 1, 0, "2031", "year 2031 is outside"),
    ("ctl", "sigma of the steps of q", 1, 0, "0", "step of q in 2013"),
    ("ctl", "q ages", 2, 0, "7", "q age 7"),
    ("ctl", "projection years", 1, 0, "1000000", "limit"),
    ("ctl", "Seine", 1, 0, "4", "splines"),
    ("ctl", "Seine", 1, 1, "7", "number of selected ages of Seine"),
    ("ctl", "Seine", 1, 3, "0", "curvature"),
    ("ctl", "its change years", 1, 0, "2001", "year 2001 is outside"),
    ("ctl", "their sigma", 1, 0, "0", "selectivity change in 2011"),
    ("ctl", "maturity", 1, 2, "-1", "maturity of Mackerel"),
    ("ctl", "check number", 1, 0, "12345", "check number: 12345 is not 123456789"),
]


@pytest.mark.parametrize(("kind", "label", "down", "column", "new", "message"), FAULTS)
def test_a_bad_value_is_named_with_its_file_line_and_field(tmp_path, kind, label, down, column, new, message):
    text, line = edited(TEXTS[kind], label, down, column, new)
    error = refusal(save(tmp_path, **{kind: text}))
    assert (Path(error.file).name, line_of(error)) == (f"small.{kind}", line)
    assert message in str(error)


def test_an_all_zero_composition(tmp_path):
    error = refusal(save_edits(tmp_path, *(("dat", "ages of Survey", 2, age, "0") for age in range(6))))
    assert "age composition of Survey: the age composition in 2008 is all zero" in str(error)
    assert line_of(error) == edited(TEXTS["dat"], "ages of Survey", 2, 0, "0")[1]


def test_bounds_hold_only_for_what_is_estimated(tmp_path):
    assert read_control(save_edits(tmp_path, ("ctl", "M", 1, 0, "0.01"))).mortality_sets[0].m.value == 0.01
    error = refusal(save_edits(tmp_path, ("ctl", "M", 1, 0, "0.01"), ("ctl", "M", 3, 0, "4")))
    assert "outside its bounds of 0.02 and 4.8" in error.cause


@pytest.mark.parametrize(
    ("kind", "count", "listed"),
    [
        ("dat", ("number of age years", 1, 0), ("age years", 1)),
        ("dat", ("number of observations", 1, 0), ("index years", 1)),
        ("dat", ("number of observations", 2, 0), ("index years", 2)),
        ("dat", ("length bins", 1, 0), ("length bins", 2)),
        ("ctl", ("number of curve years", 1, 0), ("curve years", 1)),
        ("ctl", ("Trawl", 1, 5), ("its change years", 1)),
    ],
)
@pytest.mark.parametrize("change", [-1, 1])
def test_a_count_that_disagrees_with_its_list_is_blamed_there(tmp_path, kind, count, listed, change):
    _, count_line = edited(TEXTS[kind], *count, "")
    size = int(TEXTS[kind].split("\n")[count_line - 1].split()[count[2]]) + change
    error = refusal(save(tmp_path, **{kind: edited(TEXTS[kind], *count, str(size))[0]}))
    assert 0 <= line_of(error) - edited(TEXTS[kind], *listed, 0, "")[1] <= 2
    assert size == 0 or f"count on line {count_line}" in error.cause


@pytest.mark.parametrize("new", ["", "0.5 0.5"])
@pytest.mark.parametrize("row", [("catch", 1), ("ages of Trawl", 7), ("weights of CPUE", 19)])
def test_a_missing_or_surplus_value_is_blamed_on_its_line(tmp_path, row, new):
    text, line = edited(TEXTS["dat"], *row, 2, new)
    assert line_of(refusal(save(tmp_path, dat=text + "1 2 3\n"))) == line


def test_a_surplus_row_of_weights_cannot_become_the_spawning_month(tmp_path):
    text = TEXTS["dat"].replace("# spawning month", "1.5 2 3 4 5 6\n# spawning month")
    assert "spawning month: expected 1 value, but this line has 6" in str(refusal(save(tmp_path, dat=text)))


@pytest.mark.parametrize("kind", TEXTS)
def test_a_file_cut_short_anywhere(tmp_path, kind):
    lines = TEXTS[kind].splitlines(keepends=True)
    for kept in range(0, len(lines), 7):
        error = refusal(save(tmp_path, **{kind: "".join(lines[:kept])}))
        assert Path(error.file).name == f"small.{kind}"
        assert "the file ends" in error.cause
        assert kept - 2 <= line_of(error) <= max(kept, 1)


def test_placeholders_in_unused_fields_are_accepted(tmp_path):
    unused = [
        ("ctl", "steepness", 2, 0, "0"),
        ("ctl", "q ages", 2, 1, "99"),
        ("ctl", "CPUE, which shares the selectivity of Trawl", 1, 3, "0"),
        ("dat", "weights of Survey", 1, 0, "-9"),
        ("dat", "ageing error", 1, 0, "-1"),
    ]
    with warnings.catch_warnings(action="error"):
        assert read_control(save_edits(tmp_path, *unused)).indices[1].q_ages == (2, 99)


def test_zero_catches_are_mentioned_once(tmp_path):
    edits = [("dat", label, 2, year, "0") for label in ("catch", "CV of the catch") for year in (0, 1)]
    with pytest.warns(InputWarning, match="catch of Seine: 2 catches are zero") as caught:
        read_control(save_edits(tmp_path, *edits))
    assert len(caught) == 1


def test_sharing_passes_on_from_earlier_fleets_only(tmp_path):
    spec = read_control(save_edits(tmp_path, ("ctl", "stocks", 6, 1, "1"), ("ctl", "stocks", 6, 3, "2")))
    assert spec.indices[1].shares == ("fishery", "Trawl")
    edits = [("ctl", "stocks", 6, 2, "2")]  # Survey takes that of CPUE, which comes later and takes Trawl's
    assert "CPUE has no selectivity of its own" in refusal(save_edits(tmp_path, *edits)).cause


def test_a_departure_from_the_official_program_is_announced(tmp_path):
    with pytest.warns(InputWarning, match="step of q has no observation"):
        read_control(save_edits(tmp_path, ("ctl", "peel", 1, 0, "8")))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (("ctl", "Survey", 1, 2, "0"), "selectivity phase of Survey: phase 0 fixes"),
        (("ctl", "years of the steps of q", 1, 0, "2005"), "no observation before it"),
        (("dat", "length bins", 2, 8, "60"), "length bin 60 follows 47, but .* 5 wide"),
    ],
)
def test_a_setting_that_may_not_do_what_was_meant_is_announced(tmp_path, edit, message):
    with pytest.warns(InputWarning, match=message) as caught:
        read_control(save_edits(tmp_path, edit))
    assert len(caught) == 1


def test_checks_name_the_path_where_there_is_no_file(small):
    first = small.stocks[0].regimes[0]
    regimes = (first, replace(first, first_year=2015, curve_years=(2018, 2020)))
    with pytest.raises(InputError, match=r"stocks\[0\].regimes\[1\].curve_years\[0\]: year 2018 does not"):
        check_spec(replace(small, stocks=(replace(small.stocks[0], regimes=regimes),)))


def mutated(text, rng):
    lines = text.split("\n")
    row = rng.choice([number for number, line in enumerate(lines) if line and line[0] != "#"])
    words = lines[row].split()
    column = rng.randrange(len(words))
    odd = ["", "0", "-1", "1", "2", "3", "7", "0.5", "2010", "1e9", "1e-320", "1e300", "x", "%", "inf", "#"]
    words[column] = rng.choice([*odd, f"{words[column]} {words[column]}"])
    lines[row : row + 1] = rng.choice([[" ".join(words)]] * 6 + [[], [lines[row]] * 2])
    return "\n".join(lines)


@pytest.mark.filterwarnings("ignore::jjm.errors.InputWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("kind", TEXTS)
def test_a_mutated_file_gives_a_model_or_a_located_error(tmp_path, kind):
    rng, refused = random.Random(2016), 0
    for _ in range(250):
        try:
            spec = read_control(save(tmp_path, **{kind: mutated(TEXTS[kind], rng)}))
        except InputError as error:
            refused += 1
            assert Path(error.file).parent == tmp_path
            assert line_of(error) > 0
        else:
            again = read_control(write_control(spec, tmp_path / "out", overwrite=True))
            np.testing.assert_equal(asdict(again)["fisheries"][0]["catch"], spec.fisheries[0].catch)
    assert 50 < refused < 240


def test_par_file(tmp_path):
    path = tmp_path / "a.par"
    header = "# Number of parameters = 3 Objective function value = -12.5  Maximum gradient component = 1\r\n"
    path.write_text(f"{header}# Mest[1]:\r\n0.23\r\n# fmort:\r\n 1 2 3\r\n 4 5 6e-1\r\n")
    par = read_par(path)
    assert par.objective == -12.5
    np.testing.assert_equal(par.blocks, {"Mest[1]": [[0.23]], "fmort": [[1, 2, 3], [4, 5, 0.6]]})
    path.write_text(f"{header}# fmort:\n1 -nan\n")
    with pytest.raises(InputError, match="line 3, fmort: '-nan' is not a number"):
        read_par(path)
