import numpy as np
import pytest

import jjm
from jjm.cli import main
from jjm.errors import InputError
from jjm.io.load import read_source
from jjm.io.model_files.copying import copy_example
from jjm.io.model_files.examples import ROOT, examples
from jjm.io.tables import read_table

PUBLISHED = ROOT / "data" / "jack_mackerel" / "published_1.18.csv"


@pytest.mark.filterwarnings("ignore::jjm.errors.InputWarning")
@pytest.mark.parametrize("name", examples())
def test_an_example_is_described_and_stands_alone_once_copied(tmp_path, name):
    assert examples()[name]
    path = copy_example(name, tmp_path)
    assert list(tmp_path.glob("*.toml")) == [path]
    assert set(read_source(path).inputs) <= {file.name for file in tmp_path.rglob("*")}


def test_the_commands_list_copy_and_convert(tmp_path, capsys, differences):
    name, copy = "jack_mackerel/1.10", tmp_path / "1.10.toml"
    for arguments in (
        ["examples"],
        ["examples", name, "--out", tmp_path],
        ["convert", copy, "--out", tmp_path],
    ):
        with pytest.raises(SystemExit, match=r"^0$"):
            main(list(map(str, arguments)))
    assert examples()[name] in capsys.readouterr().out
    assert differences(read_source(copy).spec, read_source(name).spec) == [".name"]
    assert len(read_source(tmp_path / "1.10.ctl").spec.mortality_sets[0].change_values) == 12


def test_copying_keeps_edits(tmp_path):
    copy_example("jack_mackerel/2.1", tmp_path)
    path = copy_example("jack_mackerel/2.2", tmp_path)  # shares the other's base and tables
    path.write_text("# edited")
    with pytest.raises(InputError, match="exists already"):
        copy_example("jack_mackerel/2.2", tmp_path)
    assert path.read_text() == "# edited"


def test_a_wrong_name_gets_the_nearest():
    with pytest.raises(InputError, match=r"Did you mean 'jack_mackerel/1\.18'"):
        read_source("jack_makerel/1.18")


def test_the_catches_add_up_to_the_published_landings():
    total = sum(fishery.catch for fishery in read_source("jack_mackerel/1.18").spec.fisheries)
    published = read_table(PUBLISHED)
    apart = np.abs(total - published["catch"]) > 0.52  # printed to whole kt; a zero catch counts 0.02
    assert published["year"][apart].tolist() == [2014]  # the report has both 410.3 and 411


def test_the_data_are_those_of_the_reference_case(reference):
    ours = read_source("jack_mackerel/1.18").spec
    theirs = read_source(reference / "jjm" / "config" / "sc04.ctl").spec
    for a, b in zip(ours.fleets, theirs.fleets, strict=True):
        for key in ("weight", "catch", "years", "values", "se", "month"):
            np.testing.assert_allclose(getattr(a, key, 0), getattr(b, key, 0), rtol=1e-12)
        np.testing.assert_equal([vars(a.ages), vars(a.lengths)], [vars(b.ages), vars(b.lengths)])


@pytest.mark.parametrize(("name", "summary"), [("1.10", lambda m: m[-1]), ("1.16", np.mean)])
def test_both_lorenzen_curves_are_scaled_as_in_the_report(name, summary):
    m = np.array(read_source(f"jack_mackerel/{name}").spec.mortality_sets[0].change_values)
    assert summary(m) == pytest.approx(0.23)
    assert m[0] / m[-1] == pytest.approx((1.459 / 0.051) ** 0.288)


@pytest.mark.slow
def test_model_1_18_matches_the_official_program_and_lies_near_the_report():
    fit = jjm.fit(jjm.load("jack_mackerel/1.18"))
    assert fit.converged
    assert fit.objective == pytest.approx(1907.64243, abs=1e-3)
    ssb = fit.series.query("quantity == 'ssb' and 1970 <= year <= 2016")["estimate"].to_numpy()
    assert ssb[-1] == pytest.approx(3928.9, rel=1e-3)
    misfit = np.abs(ssb / read_table(PUBLISHED)["ssb"] - 1)
    assert np.median(misfit) < 0.02
    assert misfit.max() < 0.13
