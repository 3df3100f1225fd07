import jax
import numpy as np
import pytest

import jjm
from jjm.engine.optimising.search import Search
from jjm.models.aspm.dynamics import population
from jjm.models.projection import Year


@pytest.fixture(scope="module")
def base():
    return jjm.fit(jjm.load("horse_mackerel/base"), hessian=False)


def test_objective_at_a_point(base, evaluate):
    point = {"b0": 1e6, "q[spring]": 1, "sigma_add": 0.2}
    point |= {"selectivity_centre": [30, 30, 30, 30, 32], "selectivity_width": [8, 8, 8, 8, 6]}
    model = base.model
    assert Search(model.problem).evaluate(model.vector(point)).objective == pytest.approx(
        -101.693944, abs=5e-7
    )
    assert evaluate(model, point)["depletion"][0, -1] == pytest.approx(0.671663, abs=5e-7)


@pytest.mark.parametrize(
    ("name", "objective", "b0", "depletion", "guards"),
    [
        ("base", -197.436, 820704, 0.8258, ["1954"]),
        ("model_1", -197.789, 821172, 0.6028, ["1954"]),
        ("model_2", -198.517, 1091972, 0.9975, []),
        ("model_3", -194.105, 819472, 0.6734, ["1954"]),
        ("model_4", -198.230, 1044177, 1.0309, []),
    ],
)
def test_base_case_and_reference_set(name, objective, b0, depletion, guards):
    fit = jjm.fit(jjm.load(f"horse_mackerel/{name}"), hessian=False)
    assert fit.converged and fit.model.free.sum() == 44
    assert fit.objective == pytest.approx(objective, abs=1e-3)
    assert fit.derived_values["b0"][0] == pytest.approx(b0, abs=1)
    assert fit.derived_values["depletion"][0, -1] == pytest.approx(depletion, abs=5e-5)
    assert len(fit.warnings) == len(guards) and all(g in w for g, w in zip(guards, fit.warnings, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "objective", "b0", "depletion", "extra"),
    [("variant_1a", -210.736, 820805, 0.9954, 0.127), ("variant_2", -206.623, 828222, 0.1400, 0.848)],
)
def test_variants(name, objective, b0, depletion, extra):
    fit = jjm.fit(jjm.load(f"horse_mackerel/{name}"), hessian=False)
    p = fit.parameters
    assert fit.converged and fit.model.free.sum() == 45
    assert fit.objective == pytest.approx(objective, abs=1e-3)
    assert fit.derived_values["b0"][0] == pytest.approx(b0, abs=1)
    assert fit.derived_values["depletion"][0, -1] == pytest.approx(depletion, abs=5e-5)
    assert (p["extra_mortality"] if name == "variant_2" else np.exp(p["log_q_ratio"])) == pytest.approx(
        [extra], abs=5e-4
    )
    assert any("'cpue' is held at its sigma_floor" in warning for warning in fit.warnings)


def test_deviations_are_hardly_autocorrelated(base):
    deviations = base.parameters["recruitment_deviation"]
    assert np.corrcoef(deviations[1:], deviations[:-1])[0, 1] == pytest.approx(0.07, abs=0.005)


def test_catches_are_taken_whole(base):
    assert base.detail_values["catch"] == pytest.approx(base.model.data["catch"])


def test_a_collapse_keeps_the_objective_and_gradient_finite(base):
    point = Search(base.model.problem).evaluate(base.model.vector({"b0": 1000}))
    assert np.isfinite(point.objective) and np.isfinite(point.gradient).all()


def test_releasing_sigma_r_normalises_the_deviations(base):
    terms = [
        Search(model.problem).evaluate(base.estimate).components["recruitment"]
        for model in (base.model, base.model.release("sigma_r"))
    ]
    assert terms[1] - terms[0] == pytest.approx(30 * np.log(0.5 * np.sqrt(2 * np.pi)))


def test_random_deviations_make_closed_forms_parameters():
    model = jjm.load("horse_mackerel/base", set={"recruitment.random": True, "parameters.sigma_r": {}})
    free = {model.elements.names[i] for i in np.flatnonzero(model.free & ~model.random)}
    assert model.random.sum() == 30
    assert {"log_sigma_r", "log_q[cpue]", "log_sigma[cpue]", "log_length_sigma[spring]"} <= free


def test_a_peel_drops_what_only_later_years_inform():
    model = jjm.load("horse_mackerel/variant_2")
    peeled = model.peel(9)
    dropped = {model.elements.names[i] for i in np.flatnonzero(model.free & ~peeled.free)}
    later = {f"recruitment_deviation[{year}]" for year in range(2007, 2016)}
    later |= {f"selectivity_{key}[demersal,2007]" for key in ("centre", "width")}
    assert dropped == later | {"extra_mortality[2014]"}
    assert peeled.last_year == 2006 and peeled.parameters["extra_mortality"] == 0


def paths(projector, p, kind, target, normal, uniform):
    """Outcomes [replicates, years, ...] straight from the projector."""

    def one(normal, uniform):
        start = projector.begin(p, projector.data)

        def step(state, drawn):
            return projector.step(start.fixed, state, Year(kind, target, *drawn), projector.data)

        return jax.lax.scan(step, start.state, (np.arange(len(normal)), normal, uniform))[1]

    return jax.device_get(
        jax.jit(jax.vmap(one), compiler_options={"xla_backend_optimization_level": 0})(normal, uniform)
    )


def test_fishing_at_fmsy_for_ever_yields_msy(base, on_device):
    projector = on_device(base.model.projector())
    still = np.zeros((1, 400, projector.normals)), np.zeros((1, 400, projector.uniforms))
    run = paths(projector, base.parameters, "fmsy", 1.0, *still)
    got = run.catch[0, -1].sum(), run.series["ssb"][0, -1, 0], run.series["f"][0, -1, 0]
    assert got == pytest.approx([base.derived_values[key][0] for key in ("msy", "bmsy", "fmsy")])


def test_projections_draw_as_section_1_4_says(base, on_device):
    projector, random = on_device(base.model.projector(autocorrelation=0.47)), np.random.default_rng(1)
    draws = random.normal(size=(2000, 12, projector.normals)), random.uniform(size=(2000, 12, 4))
    run = paths(projector, base.parameters, "by_fleet", np.array([1000.0, 5000, 10000]), *draws)
    ssb, recruits = (run.series[key][..., 0] for key in ("ssb", "recruitment"))
    b0, r0 = (base.derived_values[key][0] for key in ("b0", "r0"))
    deviation = np.log(recruits * (0.25 * b0 + 2.75 * ssb) / (3 * r0 * ssb))[:, 5:]
    assert run.catch == pytest.approx(np.broadcast_to([1000, 5000, 10000], run.catch.shape))
    assert deviation.std() == pytest.approx(0.5, abs=0.015)
    assert np.corrcoef(deviation[:, 1:].ravel(), deviation[:, :-1].ravel())[0, 1] == pytest.approx(
        0.47, abs=0.03
    )
    # The pelagic survey sees next year's recruits.
    assert run.indices[:, :-1, 3] == pytest.approx(
        1e-9 * recruits[:, 1:] * np.exp(0.5 * draws[0][:, :-1, -1])
    )
    # Both surveys follow the same biomass, so their ratio shows their errors, each with a resampled CV.
    error = np.log(run.indices[:, 0, 0] / run.indices[:, 0, 1])
    cv = {index.name: index.cv for index in base.model.spec.indices}
    sd = [
        np.sqrt(np.log1p(cv[name][(draws[1][:, 0, n] * cv[name].size).astype(int)] ** 2) + added**2)
        for n, (name, added) in enumerate(
            zip(("autumn", "spring"), base.parameters["sigma_add"], strict=True)
        )
    ]
    q = base.derived_values["q"]
    assert error == pytest.approx(np.log(q[0] / q[1]) + sd[0] * draws[0][:, 0, 2] - sd[1] * draws[0][:, 0, 3])


def test_variants_1a_and_1b_differ_only_in_the_future_q(on_device):
    models = [jjm.load(f"horse_mackerel/variant_1{letter}") for letter in "ab"]
    p = models[0].layout.unflatten(models[0].vector({"q_ratio": 0.25}))
    first, last = (on_device(model.projector(**model.projection["options"])) for model in models)
    q = jax.jit(lambda: [each.begin(p, each.data).fixed["indices"][0] for each in (first, last)])()
    assert q[1] / q[0] == pytest.approx([1, 1, 0.25, 1])


def test_a_recruitment_index_follows_the_next_year(written):
    model = written(
        'extends = "horse_mackerel/base"\ndrop = ["lengths"]\nindices.pelagic.table = "pelagic.csv"',
        pelagic="year,index\n2000,1.5\n2014,0.8",
    )
    x = model.vector({"recruitment_deviation": np.linspace(-1, 1, 30)})

    @jax.jit
    def predicted():
        numbers = population(model.layout.unflatten(x), model.data).numbers
        return model.problem.distributions(x)["index"].expected[-2:], numbers[:, 0]

    index, recruits = jax.device_get(predicted())
    assert index == pytest.approx(1e-9 * recruits[[2001 - 1949, 2015 - 1949]])
    assert not model.peel(1).observed("index").weight[-1]


def test_the_yield_curve_peaks_at_msy(base):
    assert base.detail_values["equilibrium_yield"].max() == pytest.approx(
        base.derived_values["msy"][0], rel=2e-3
    )
