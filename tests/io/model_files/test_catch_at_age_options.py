"""The keys and columns that an ordinary stock needs, on a model small enough to check by hand."""

import numpy as np
import pytest

import jjm
from jjm.errors import InputError, InputWarning
from jjm.io.convert import convert
from jjm.io.files.atomic import write_files
from jjm.io.load import read_source
from jjm.io.model_files.catch_at_age.write import model_files

SURVEY = "indices.Acústica"
OWN_SELECTIVITY = 'selectivity = { start = { 1 = 0.5, 2 = 1 }, change_years = "2003:2004", change_sd = 0.3 }'
BY_YEAR = "year,age,weight,maturity,M\n" + "".join(
    f"{2001 + y},{age},{age / 10 + y / 100},{age / 4},{0.6 / age + y / 10}\n"
    for y in range(5)
    for age in (1, 2, 3)
)


def put(model, name, text):
    model.with_name(name).write_text(text, "utf-8")


def test_biology_by_year_and_m_from_its_table(model, edit):
    put(model, "biology.csv", BY_YEAR)
    with pytest.warns(InputWarning, match="column 'M': the model file's M is used instead"):
        assert read_source(model).spec.stocks[0].m_table is None
    edit("small.toml", "[mortality.main]\nM = 0.2", "")
    spec = read_source(model).spec
    assert spec.stocks[0].m_table[4] == pytest.approx([1.0, 0.7, 0.6])
    assert spec.mortality_sets[0].m.value == pytest.approx(1.1 / 3 + 0.2)
    assert spec.stocks[0].maturity.tolist() == [0.25, 0.5, 0.75]
    assert spec.fisheries[0].weight[:, 0] == pytest.approx([0.1, 0.11, 0.12, 0.13, 0.14])
    edit("biology.csv", "2003,2,", "2003,5,")
    with pytest.raises(InputError, match=r"biology.csv: line 8.*no value for year 2003, age 2"):
        read_source(model)


def test_older_ages_fold_into_the_plus_group(model):
    put(
        model,
        "ages.csv",
        "fleet,year,sample_size,1,2,3,4,5\nCerco,2002,50,4,2,2,1,1\nCerco,2004,50,2,4,2,2,\n",
    )
    put(model, "biology.csv", "age,weight,maturity\n1,1,0\n2,2,0.5\n3,3,0.8\n4,4,1\n5,8,1\n")
    spec = read_source(model).spec
    assert spec.fisheries[0].ages.values.tolist() == [[4, 2, 4], [2, 4, 4]]
    assert spec.stocks[0].weight[-1] == pytest.approx((4 * 3 + 3 * 4 + 8) / 8)
    assert spec.stocks[0].maturity[-1] == pytest.approx(0.9)
    put(model, "ages.csv", "fleet,year,sample_size,1,2,3\nCerco,2002,50,4,2,2\n")
    with pytest.warns(InputWarning, match="takes the values of age 3"):
        assert read_source(model).spec.stocks[0].weight.tolist() == [1, 2, 3]


def test_an_index_over_some_ages(model):
    put(model, "ages.csv", "fleet,year,sample_size,1,2,3\nAcústica,2003,50,4,2,\n")
    with pytest.raises(InputError, match='give it `ages = "1:2"`'):
        read_source(model)
    assert read_source(model, {f"{SURVEY}.ages": "1:2"}).spec.indices[0].ages.values.tolist() == [[4, 2, 0]]
    put(model, "ages.csv", "fleet,year,sample_size,1,2,3,4\nAcústica,2003,50,4,2,1,1\n")
    with pytest.warns(InputWarning, match="values for other ages are left out"):
        index = read_source(model, {f"{SURVEY}.ages": [2, 9]}).spec.indices[0]
    assert (index.age_range, index.ages.values.tolist()) == ((2, 3), [[0, 2, 2]])


def test_a_file_that_ignores_other_years_still_ignores_the_next(model, edit):
    edit("index.csv", "2005", "2006")
    ignoring = {"tables.ignore_other_years": True}
    for settings, last in (({}, 2006), (ignoring, 2003), (ignoring | {f"{SURVEY}.next_year": True}, 2006)):
        assert read_source(model, settings).spec.indices[0].years[-1] == last


def test_selectivity_at_age_has_independent_blocks_and_fixed_ages(model, edit):
    table = 'selectivity = { form = "at_age", fixed_ages = [2], flat_after = 2, change_years = [2004] }'
    edit("small.toml", OWN_SELECTIVITY, table)
    loaded = jjm.load(model)
    at = loaded.layout.positions["selectivity_at_age"]
    assert loaded.elements.names[at[2]] == "selectivity_at_age[Acústica,2004,1]"
    assert loaded.start[at].tolist() == [0.5, 1, 0.5, 1]
    assert loaded.free[at].tolist() == [True, False, True, False]
    assert (loaded.lower[at] == 0).all() and (loaded.upper[at] == 1).all()
    with pytest.warns(InputWarning, match="confounded with F"):
        read_source(model, {"fisheries.Cerco.selectivity.form": "at_age"})


def test_steepness_may_be_held_at_one_and_keeps_jjms_bound_otherwise(model):
    assert jjm.load(model, set={"steepness": 1}).parameters["steepness"] == [1]
    estimated = {"recruitment.main.steepness": {"value": 0.9, "cv": 0.1}}
    for settings, upper in ((estimated, 0.9999), (estimated | {"start": "free"}, 1)):
        loaded = jjm.load(model, set=settings)
        assert loaded.upper[loaded.layout.positions["steepness"]] == [upper]


OPTIONS = [
    {"start": "equilibrium", "stocks.Jurel.initial_f": {"value": 0.3, "cv": 0.5}},
    {"start": "free"},
    {"compositions": "multinomial"},
    {"compositions": "dirichlet_multinomial"},
    {"fbar_ages": "2:3"},
    {"biology_years": 3},
    {"bias_correction": True},
    {"recruitment.main.autocorrelation": -0.2},
    {"recruitment.main.steepness": {"value": 1, "cv": 0.1}},
    {f"{SURVEY}.unit": "numbers"},
    {f"{SURVEY}.ages": "1:2"},
    {f"{SURVEY}.emphasis": 0.5},
    {f"{SURVEY}.q": {"value": 1, "prior": False}, "drop": f"{SURVEY}.q.cv"},
    {f"{SURVEY}.selectivity.form": "at_age", f"{SURVEY}.selectivity.fixed_ages": [2]},
    {"fisheries.Cerco.selectivity.change_years": [2003], "fisheries.Cerco.selectivity.independent": True},
    {"tables.biology": "by_year.csv", "mortality.main.from_table": True},
    {"tables.index": "ahead.csv"},
]


@pytest.mark.parametrize("settings", OPTIONS, ids=lambda settings: next(iter(settings)))
def test_an_option_is_written_back_and_no_control_file_drops_it(model, edit, tmp_path, differences, settings):
    put(model, "by_year.csv", BY_YEAR)
    put(model, "ahead.csv", model.with_name("index.csv").read_text("utf-8").replace("2005", "2006"))
    if "drop" in settings:
        edit("small.toml", "value = 1, cv = 2", "value = 1")
    given = {
        key: str(tmp_path / it) if "tables" in key else it for key, it in settings.items() if key != "drop"
    }
    spec = read_source(model, given).spec
    write_files(tmp_path / "out", model_files(spec, "small"))
    assert differences(read_source(tmp_path / "out" / "small.toml").spec, spec) == []
    with pytest.raises(InputError, match="control file cannot"):
        convert(tmp_path / "out" / "small.toml", tmp_path / "ctl")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fbar_ages": "2:7"}, "fbar_ages: ages 2 to 7 are no range"),
        ({"fbar_ages": [1, 2, 5]}, "not a range of ages"),
        ({f"{SURVEY}.ages": "0:2"}, "ages: ages 0 to 2 are no range"),
        ({"biology_years": 0}, "biology_years: .*at least 1"),
        ({"recruitment.main.autocorrelation": 1}, "autocorrelation: .*outside its bounds"),
        ({"bias_correction": True, "recruitment_density": "jjm"}, 'recruitment_density: .*need "normalised"'),
        ({"mortality.main.from_table": True}, "M is missing"),
        ({"start": "equilibrium", "stocks.Jurel.initial_f": -1}, "initial_f: the initial F is -1"),
        (
            {f"{SURVEY}.selectivity.form": "at_age", f"{SURVEY}.selectivity.fixed_ages": [7]},
            "fixed_ages: age 7",
        ),
        (
            {f"{SURVEY}.selectivity.blocks": {"2001": "erly"}, "selectivity_blocks.early.fixed_ages": [2]},
            "'early'",
        ),
        ({"asap": {"f_cap": 5, "scale": 100}}, "asap: ASAP's terms need"),
    ],
)
@pytest.mark.filterwarnings("ignore::jjm.errors.InputWarning")
def test_an_impossible_option_is_refused(model, settings, message):
    with pytest.raises(InputError, match=message):
        read_source(model, settings)


def test_a_catch_may_have_a_standard_error(model, edit):
    edit("small.toml", "cv = 0.05\n", "")
    rows = [
        f"{fleet},{year},200,{20 if fleet == 'Cerco' else ''}\n"
        for fleet in ("Cerco", "Arrastre")
        for year in range(2001, 2006)
    ]
    put(model, "catch.csv", "fleet,year,catch,se\n" + "".join(rows))
    np.testing.assert_allclose(read_source(model).spec.fisheries[0].catch_cv, 0.1)
