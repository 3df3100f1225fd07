import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from jjm.errors import InputError, InputWarning
from jjm.io.files import limits
from jjm.io.load import load, parse_settings, read_source
from jjm.models.catch_at_age.spec import Estimable, Selectivity
from tests.paths import SMALL_CTL

pytestmark = pytest.mark.filterwarnings("error::jjm.errors.InputWarning")


def variant(model, text, name="variant.toml"):
    path = model.parent / "variants" / name
    path.parent.mkdir(exist_ok=True)
    path.write_text(text if "extends" in text else f'extends = "../small.toml"\n{text}', "utf-8")
    return path


def test_the_file_says_what_it_seems_to(model):
    source = read_source(model)
    spec = source.spec
    (purse_seine, trawl), (survey,) = spec.fisheries, spec.indices
    assert (spec.name, trawl.name, trawl.shares) == ("small", "Arrastre", ("fishery", "Cerco"))
    assert trawl.catch.tolist() == [15, 22.25, 31, 18, 9]
    assert trawl.weight.tolist() == [[0.125, 0.25, 1]] * 5
    assert purse_seine.ages.values.tolist() == [[10, 60, 30], [20, 55, 25]]
    assert purse_seine.ages.sample_size.tolist() == [50, 40]
    assert survey.se.tolist() == [1040, 1025.125, 780]
    assert survey.q == Estimable(1, 2, 4)
    assert survey.selectivity == Selectivity("coefficients", (0.5, 1, 1), 2, 3, (2003, 2004), (0.3, 0.3))
    assert spec.mortality_sets[0].m.phase < 0
    assert spec.stocks[0].regimes[0].curve_years == (2001, 2002, 2003, 2004, 2005)
    assert set(source.inputs) == {"small.toml", "catch.csv", "index.csv", "ages.csv", "biology.csv"}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_from_windows_give_the_same_model(model, differences, encoding):
    clean = read_source(model).spec
    for path in list(model.parent.iterdir()):
        text = path.read_text("utf-8")
        if path != model:
            header, *rows = text.replace(",", ";").replace(".", ",").splitlines()
            text = "\n".join(["Datos", "", header.upper(), *reversed(rows)]).replace("Cerco", "CERCO ")
        path.unlink()
        saved = path if path == model else path.with_name(path.name.upper())
        saved.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert differences(read_source(model).spec, clean) == []


def test_long_and_wide_tables_give_the_same_model(model, differences):
    clean = read_source(model).spec
    catch = "Temporada,Cerco,Arrastre\n2001,1200.5,15\n2002,1350,22.25\n2003,990,31\n2004,1010,18\n2005,870,9"
    model.with_name("wide.csv").write_text(catch)
    rows = [line.split(",") for line in model.with_name("ages.csv").read_text("utf-8").splitlines()[1:]]
    long = [",".join([*row[:3], str(age), value]) for row in rows for age, value in enumerate(row[3:], 1)]
    model.with_name("ages.csv").write_text("\n".join(["fleet,year,sample_size,age,value", *long]), "utf-8")
    path = variant(model, 'tables.catch = { file = "../wide.csv", columns = { year = "Temporada" } }')
    assert differences(read_source(path).spec, clean) == [".name"]


def test_a_variant_states_only_what_differs(model, differences):
    path = variant(
        model, "[mortality.main]\nM = 0.3\n[fisheries.Cerco]\nage_sample_factor = 0.5\n[projection]\nx = [1]"
    )
    source = read_source(path)
    changed = [".name", ".mortality_sets[0].m.value", ".fisheries[0].ages.sample_size"]
    assert differences(source.spec, read_source(model).spec) == changed
    assert source.spec.fisheries[0].ages.sample_size.tolist() == [25, 20]
    assert source.projection == {"x": [1]}


def test_a_variant_drops_a_fleet_and_its_rows(model):
    spec = read_source(variant(model, 'drop = ["fisheries.Arrastre", "indices.Acústica"]')).spec
    assert [fleet.name for fleet in spec.fleets] == ["Cerco"]


def test_a_variant_extends_an_example(model):
    path = variant(model, 'extends = "jack_mackerel/1.18"\nlast_year = 2016\npeel = 2')
    assert (read_source(path).spec.peel, len(read_source(path).spec.indices)) == (2, 9)


def test_a_later_regime_keeps_the_sets_it_does_not_name(model):
    text = (
        '[mortality.late]\nM = 0.4\n[stocks.Jurel]\nmortality = "main"\nregimes.2004 = { mortality = "late" }'
    )
    regimes = read_source(variant(model, text)).spec.stocks[0].regimes
    assert [(it.first_year, it.recruitment, it.mortality, it.curve_years) for it in regimes] == [
        (2001, "main", "main", (2001, 2002, 2003)),
        (2004, "main", "late", (2004, 2005)),
    ]


@pytest.mark.parametrize(
    ("scaled_to", "expected"), [("oldest", [1.6, 0.8, 0.2]), ("mean", [24 / 65, 12 / 65, 3 / 65])]
)
def test_lorenzen_mortality_follows_the_weights(model, scaled_to, expected):
    path = variant(model, f'mortality.main.lorenzen = {{ scaled_to = "{scaled_to}", exponent = -1 }}')
    np.testing.assert_allclose(read_source(path).spec.mortality_sets[0].change_values, expected)


def test_settings_reach_keys_and_parameters(model):
    settings = parse_settings(
        ["M=.3", "fisheries.Cerco.cv = 0.2", "curve=ricker", "stocks.Jurel.curve_years=2002:2003"]
    )
    source = read_source(model, settings)
    assert source.fixed == {"M": 0.3}
    assert "--set fisheries.Cerco.cv=0.2" in source.inputs and "--set M=0.3" not in source.inputs
    assert (source.spec.curve, source.spec.fisheries[0].catch_cv[0]) == ("ricker", 0.2)
    assert source.spec.stocks[0].regimes[0].curve_years == (2002, 2003)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("M", "NAME=VALUE"),
        ("M=0,3", "finite number"),
        ("M=nan", "finite number"),
        ("fisheries.Cerco.cw=1", "fisheries.Cerco.cw: unknown key"),
        ("fisherys.Cerco.cv=1", "Did you mean 'fisheries'"),
        ("indices.Acustica.cv=1", "Did you mean 'Acústica'"),
    ],
)
def test_a_bad_setting_is_blamed_on_the_command_line(model, setting, message):
    with pytest.raises(InputError, match=f"^--set: .*{message}"):
        load(model, set=parse_settings([setting]))


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        (
            "small.toml",
            "steepness",
            "steepnes",
            "line 18, recruitment.main.steepnes: .*Did you mean 'steepness'",
        ),
        ("small.toml", '"catch_at_age"', '"catch-at-age"', "line 2, kind: .*Did you mean 'catch_at_age'"),
        ("small.toml", "kind =", "format = 2\nkind =", "format: .*reads format 1"),
        ("small.toml", "M = 0.2", "M = 0,2", "line 22, .*decimal point"),
        ("small.toml", "M = 0.2", 'M = "0.2"', "line 22, mortality.main.M: must be a number"),
        ("small.toml", "M = 0.2", "M =\u00a00.2", "line 22, .*no-break space"),
        ("small.toml", "M = 0.2", "M = nan", "mortality.main.M: must be a finite number"),
        ("small.toml", "M = 0.2", "M = -0.2", "line 22, mortality.main.M: M is -0.2"),
        ("small.toml", "M = 0.2", "M = { value = 0.2 }", "mortality.main.M: .*needs the 'cv'"),
        ("small.toml", "M = 0.2", 'M = 0.2\ndrop = ["x"]', "line 23, .*top of a file"),
        ("small.toml", "month = 6\n", "", "line 32, indices.Acústica: the key 'month' is missing"),
        ("small.toml", '"Cerco"', '"Cerko"', "selectivity_of: .*Did you mean 'Cerco'"),
        ("small.toml", 'form = "logistic", ', "", "the form 'coefficients' has no use"),
        ("small.toml", "2003:2004", "2003:2009", "line 35, .*change_years: year 2006 is outside"),
        ("small.toml", "2003:2004", "0:9999", "past the limit"),
        ("small.toml", "last_year = 2005", "last_year = 9005", "limit of 1,000"),
        ("small.toml", "last_age = 3", "last_age = 3000000000", "last_age: must be less than"),
        ("small.toml", '"catch.csv"', '"cach.csv"', "tables.catch: cannot find.*Did you mean 'catch.csv'"),
        ("small.toml", "M = 0.2", "M = " + "[" * 3000, "nested too deeply"),
        ("catch.csv", "Cerco,2003,990\n", "", "line 3, .*Cerco has no value for year 2003"),
        ("catch.csv", "990", "NA", "line 4, column 'catch': .*never taken as zero"),
        ("catch.csv", "990", "-990", "line 4, column 'catch': the catch in 2003 is -990"),
        ("catch.csv", "2003", "2002", "line 4, column 'year': year 2002 is given twice"),
        ("index.csv", "2005", "2050", "line 4, column 'year': 2050 is outside"),
        ("index.csv", "3900", "0", "line 4, column 'index': the index in 2005 is 0"),
        ("index.csv", "Acústica,2003", "Acustica,2003", "line 3, column 'fleet': .*Did you mean 'Acústica'"),
        ("ages.csv", "20,55,25", "0,0,0", "line 3, .*all zero"),
        ("ages.csv", "20,55,25", "20,,25", "line 3, .*no value for year 2004, age 2"),
        ("ages.csv", "3+", "4+", "no value for year 2002, age 3"),
        ("biology.csv", "2,0.25,0.5\n", "", "no value for age 2"),
    ],
)
def test_an_error_names_the_file_that_holds_the_fault(model, edit, name, old, new, message):
    edit(name, old, new)
    with pytest.raises(InputError, match=message) as caught:
        read_source(variant(model, 'description = "only this"'))
    assert Path(caught.value.file).name == name


def test_a_cycle_and_an_endless_chain_are_refused(model):
    variant(model, 'extends = "a.toml"', "b.toml")
    with pytest.raises(InputError, match=r"cycle: a\.toml → b\.toml → a\.toml"):
        read_source(variant(model, 'extends = "../variants/B.toml"', "a.toml"))
    for number in range(limits.EXTENDS_DEPTH + 2):
        path = variant(model, f'extends = "{number - 1}.toml"' if number else "", f"{number}.toml")
    with pytest.raises(InputError, match="limit of 20"):
        read_source(path)


def test_a_loaded_model_carries_its_inputs_and_notes(model, edit):
    edit("catch.csv", "22.25", "0")
    with pytest.warns(InputWarning, match="zero"):
        loaded = load(model, set={"M": 0.3})
    assert len(loaded.notes) == 1
    assert "line 8" in loaded.notes[0]
    assert (len(loaded.inputs), loaded.projection) == (5, {})


@pytest.mark.slow
def test_a_control_file_is_read_without_heavy_libraries():
    script = (
        "import sys; from jjm.io.load import read_source; read_source(sys.argv[1]);"
        "assert not {'pydantic', 'pandas', 'jax'} & set(sys.modules)"
    )
    control = SMALL_CTL
    subprocess.run([sys.executable, "-c", script, control], check=True, timeout=60)


@pytest.mark.parametrize("name", ["Acústica norte", "Acu\u0301stica norte"])
def test_a_setting_reaches_a_name_whose_quotation_marks_the_shell_removed(model, edit, name):
    edit("small.toml", '[indices."Acústica"]', '[indices."Acústica norte"]\nlabel = "Acústica"')
    source = read_source(model, parse_settings([f"indices.{name}.cv=0.5"]))
    assert not source.fixed and source.spec.indices[0].se[0] == 2600


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have only Unicode file names")
def test_a_file_name_from_a_windows_archive_can_be_stored(model):
    source = read_source(model.rename(model.with_name("a\udcf1o.toml")))
    assert source.spec.name == "año" and "año.toml" in source.inputs


@pytest.mark.parametrize("key", ["fisheries.Cerco.cv", "indices.Acústica.cv"])
def test_a_cv_that_looks_like_a_percentage_is_announced(model, key):
    with pytest.warns(InputWarning, match="a CV of 20 is 2000%"):
        load(model, set={key: 20})
