from dataclasses import replace

import pytest

from jjm.errors import InputError
from jjm.io.convert import convert
from jjm.io.files.atomic import write_files
from jjm.io.load import read_source
from jjm.io.model_files.catch_at_age.write import model_files
from tests.paths import SMALL_CTL

pytestmark = pytest.mark.filterwarnings("ignore::jjm.errors.InputWarning")

CASES = (
    "blocks estimate_m_h_sigma growth_q_power h1_1.07 h2_1.07 logistic m_at_age m_walk peel_3 regimes "
    "ricker_age_error sc04 two_stock zero_catch"
)


def assert_round_trip(control, folder, differences):
    """The objective is a function of the specification, which must come back to the last digit."""
    spec, model_file = read_source(control).spec, convert(control, folder / "toml")
    assert differences(read_source(model_file).spec, spec) == []
    assert differences(read_source(convert(model_file, folder / "ctl")).spec, spec) == []


@pytest.mark.parametrize("case", CASES.split())
def test_a_reference_case_survives_a_round_trip(reference, tmp_path, differences, case):
    assert_round_trip(reference / "jjm" / "config" / f"{case}.ctl", tmp_path, differences)


def test_converting_again_overwrites_nothing(tmp_path, differences):
    assert_round_trip(SMALL_CTL, tmp_path, differences)
    (tmp_path / "toml" / "small.toml").write_text("# edited")
    with pytest.raises(InputError, match="exists already"):
        convert(SMALL_CTL, tmp_path / "toml")
    assert (tmp_path / "toml" / "small.toml").read_text() == "# edited"


@pytest.mark.parametrize("names", [("=1+1", "<script>", "=1+1", "NA"), ("a", "A", 'Perú."b\\', "1,5")])
def test_awkward_fleet_names_stay_text(tmp_path, differences, names):
    spec = read_source(SMALL_CTL).spec
    fleets = [replace(fleet, name=name, shares=None) for fleet, name in zip(spec.fleets, names, strict=True)]
    fleets[3] = replace(fleets[3], shares=("fishery", names[0]))
    spec = replace(spec, fisheries=tuple(fleets[:2]), indices=tuple(fleets[2:]))
    files = model_files(spec, "awkward")
    assert not any(line.startswith("=") for text in files.values() for line in text.splitlines())
    write_files(tmp_path, files)
    assert differences(read_source(tmp_path / "awkward.toml").spec, spec) == []


def test_a_model_name_cannot_write_outside_the_folder(model, edit):
    edit("small.toml", "first_year", 'name = "../../escaped"\nfirst_year')
    before = set(model.parent.iterdir())
    convert(model, model.parent / "out")
    assert set(model.parent.iterdir()) - before == {model.parent / "out"}
    assert sorted(path.name for path in (model.parent / "out").iterdir()) == ["small.ctl", "small.dat"]
