"""Reading ASAP3's file: what it states, what is refused, and conversion."""

import numpy as np
import pytest

import jjm
from jjm.errors import InputError, InputWarning
from jjm.io.convert import convert
from jjm.io.load import read_source
from tests.fixtures import asap
from tests.paths import SMALL_CTL


@pytest.fixture
def written(tmp_path):
    """Writes the made-up file, with one field or one cell of it changed."""

    def write(name=None, cell=(), value=None, **others):
        fields = asap.fields() | others
        if name:
            fields[name] = np.array(fields[name], dtype=float)
            fields[name][cell] = value
        path = tmp_path / "made up.DAT"
        path.write_text(asap.text(fields))
        return path

    return write


def line_of(path, name, row=0):
    return path.read_text().splitlines().index(f"# {name}") + 2 + row


def test_the_file_is_read_as_it_is_meant(written):
    spec, fields = read_source(written()).spec, asap.fields()
    assert [fleet.name for fleet in spec.fleets] == ["Trawl", "Line", "Spring", "Autumn"]
    assert (spec.first_year, spec.last_year, spec.fbar_ages) == (2001, 2006, (2, 3))
    assert spec.fisheries[0].selectivity.blocks == ("Block-1", "Block-2", "Block-1")
    assert (
        spec.indices[0].years.tolist()
        == spec.indices[0].ages.years.tolist()
        == [2001, 2002, 2004, 2005, 2006]
    )
    np.testing.assert_array_equal(spec.stocks[0].weight, fields["weights"][1])
    np.testing.assert_array_equal(spec.stocks[0].spawning_weight, fields["weights"][2])


def our_parameters(x, recruits):
    at_age = [*x["blocks"][0], *x["blocks"][2], *x["index_selectivity"]]
    return {
        "selectivity_at_age": np.array(at_age),
        "block_logistic": x["blocks"][1][None],
        "log_first_numbers": np.log(x["first_numbers"])[None],
        "mean_log_recruits": np.log([x["r0"]]),
        "log_r0": np.log([x["r0"]]),
        "recruit_deviation": np.log(recruits / x["r0"])[None],
        "steepness": np.array([x["steepness"]]),
        "log_f": x["log_f"],
        "log_q": x["log_q"],
        "q_step": np.concatenate(x["q_steps"]),
    }


@pytest.mark.parametrize(
    "options", [{}, {"constants": 0, "fecundity": 1, "scale": [1, 800], "first_numbers_flag": 2}]
)
def test_the_objective_is_asaps_up_to_a_constant(written, options):
    model, gaps = jjm.load(written(**options)), []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        draws = rng.uniform(0.2, 0.9, (3, 4))
        draws[:, 2], draws[2, 0] = 1, 0
        deviations = rng.normal(0, 0.4, asap.Y)
        x = {
            "blocks": [draws[0], rng.uniform(0.5, 2, 2), draws[1]],
            "index_selectivity": draws[2],
            "first_numbers": rng.uniform(200, 600, 3),
            "r0": rng.uniform(700, 1200),
            "steepness": rng.uniform(0.5, 0.95),
            "deviations": deviations - deviations.mean(),
            "log_f": rng.normal(-1.7, 0.4, (2, asap.Y)),
            "log_q": rng.normal(-2, 0.3, 2),
            "q_steps": [rng.normal(0, 0.1, count) for count in (4, 5)],
        }
        expected, recruits = asap.objective(asap.fields() | options, x)
        gaps.append(model.objective(our_parameters(x, recruits)) - expected)
    assert gaps[1:] == pytest.approx([gaps[0]] * 2, abs=1e-6)


def test_a_phase_of_zero_holds_the_guess(written):
    model = jjm.load(written(phases=[-1, 3, 2, 0, -1, -1, -1, -1], scale=[1, 800]))
    p, free = model.parameters, model.layout.unflatten(model.free)
    assert np.exp(p["log_first_numbers"][0]) == pytest.approx([500, 300, 200])
    assert np.exp([*p["log_f"][:, 0], *p["log_q"], *p["log_r0"]]) == pytest.approx([0.2, 0.1, 0.05, 0.2, 800])
    assert not any(free[name].any() for name in ("log_first_numbers", "log_q", "log_r0", "steepness"))
    assert free["log_f"].sum(axis=0).tolist() == [0, 2, 2, 2, 2, 2]


@pytest.mark.parametrize(
    ("name", "cell", "value", "row", "message"),
    [
        ("released", (1, 2, 0), 0.3, 8, "proportion released of fleet 2: jjm does not support releases"),
        ("discards", (0, 1, 4), 12, 1, "discards of fleet 1: jjm does not support discards"),
        ("fleet_ages", (0, 1), 2, 0, "fleet first age: .*age range is short of 1 to 4"),
        ("forms", 1, 3, 0, "selectivity form: .*the double logistic"),
        ("average_f", 2, 2, 0, "weighting of average F: .*a weighted average F"),
        ("months", 0, -1, 0, "index month: .*mean numbers"),
        ("composition_units", 2, 1, 0, "index composition unit: .*compositions in weight"),
        ("f_step_prior", (0, 1), 1, 0, "lambda of F steps: .*a penalty on F steps"),
        ("q_step_prior", (0, 0), 0, 0, "lambda of q steps: .*without a penalty"),
        ("ignore_guesses", (), 1, 0, "ignore guesses flag: .*ignoring the guesses"),
        ("phases", 2, -1, 0, "phase of recruit deviations: .*without deviations"),
        ("M", (3, 1), -0.2, 3, "M: M is -0.2"),
        ("maturity", (4, 0), -1, 4, "maturity: a maturity of Stock in 2005 is -1"),
        ("weights", (0, 2, 1), -1, 2, "weights of matrix 1: a weight in 2003 is -1"),
        ("pointers", 2, 4, 0, "weight pointers: 4 is not a whole number from 1 to 3"),
        ("blocks", (1, 3), 7, 1, "selectivity blocks: 7 is not a block from 1 to 3"),
        ("selectivity", (2, 1, 0), 1.5, 21, "selectivity of block 3: the selectivity at age 2 is 1.5"),
        ("catch", (1, 3, 4), -5, 9, "catch of fleet 2: the catch in 2004 is -5"),
        ("catch", (0, 2, 1), -5, 2, "catch of fleet 1: a value of the age composition in 2003 is -5"),
        ("catch_sizes", (4, 1), -3, 4, "catch sample size: the sample size in 2005 is -3"),
        ("indices", (2, 3, 0), 2040, 15, "data of index 3: 2040 is not one of the model's years"),
        ("indices", (0, 4, 0), 2004, 4, "data of index 1: year 2004 is listed twice"),
        ("index_ages", (1, 0), 9, 1, "index last age: 9 is not a whole number from 2 to 4"),
        ("catch_lambdas", 0, -1, 0, "lambda of catch: λ is -1"),
        ("q", 0, 0, 0, "guess of q: q is 0"),
        ("steepness", (), 1.2, 0, "guess of steepness: steepness starts at 1.2"),
        ("check", (), 5, 0, "check value: expected -23456"),
    ],
)
def test_a_fault_or_an_unsupported_option_is_named_with_its_line(written, name, cell, value, row, message):
    path = written(name, cell, value)
    with pytest.raises(InputError, match=f"made up.DAT: line {line_of(path, name, row)}, {message}"):
        read_source(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda row: row.rsplit(" ", 1)[0], "expected 5 values, but this line has 4"),
        (lambda row: row + " 7", "expected 5 values, but this line has 6"),
        (lambda row: row.replace(".", ",", 1), "is not a number. Use decimal points"),
    ],
)
def test_a_slip_in_a_row_is_traced_to_its_line(written, change, message):
    path = written()
    lines, line = path.read_text().splitlines(), line_of(path, "catch", 2)
    lines[line - 1] = change(lines[line - 1])
    path.write_text("\n".join(lines))
    with pytest.raises(InputError, match=f"line {line}, catch of fleet 1, 2003: .*{message}"):
        read_source(path)


def test_a_file_that_is_cut_short_is_still_known_and_jjms_is_not_mistaken(written):
    path = written()
    path.write_text(path.read_text().partition("# maturity")[0])
    with pytest.raises(InputError, match="maturity, 2001: the file ends"):
        read_source(path)
    with pytest.raises(InputError, match="Give the control file"):
        read_source(SMALL_CTL.with_suffix(".dat"))


def test_projection_settings_and_zero_catches_get_a_warning(written):
    with pytest.warns(InputWarning, match="projection settings are not read"):
        read_source(written("projections", (), 1))
    with pytest.warns(InputWarning, match="1 catch is zero.*ASAP cannot reach zero"):
        spec = read_source(written("catch", (1, 0), [-999] * 4 + [0])).spec
    assert spec.fisheries[1].ages.years[0] == 2002


def test_conversion_keeps_the_model_and_a_control_file_is_refused(written, tmp_path, differences):
    model_file = convert(written(), tmp_path / "toml")
    assert differences(read_source(model_file).spec, read_source(written()).spec) == []
    with pytest.raises(InputError, match="ASAP's terms"):
        convert(model_file, tmp_path / "ctl")


@pytest.mark.filterwarnings("ignore::jjm.errors.InputWarning")
@pytest.mark.parametrize(
    "case", ["bluefish", "bsb_north", "gb_haddock", "pollock", "sim_c1", "summer_flounder"]
)
def test_a_real_file_converts_to_the_same_model(reference, tmp_path, differences, case):
    (path,) = (reference / "asap" / case).glob("*.[dD][aA][tT]")
    given, converted = read_source(path), read_source(convert(path, tmp_path))
    assert differences(converted.spec, given.spec) == []
    assert all("falls before the year" in note or "zero" in note for note in converted.notes)
