"""TMB's examples as jjm models, with declared densities. `plain.py` has some without.

Each takes its data as a dict of arrays. Parameters have TMB's names. Where TMB's objective
leaves out a constant, a component takes it off again.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, log_ndtr, logsumexp
from scipy import sparse

import jjm
from jjm.blocks.families import Poisson, Tweedie
from jjm.blocks.gaussian import AR1, GMRF, MultivariateNormal, RandomWalk, Separable
from tests.tmb import plain

GAMMA_TERMS = 60  # of the series for the gamma distribution function, which is enough to 20 scales


def linreg(data):
    def objective(p, data):
        return jjm.Normal("y", p["a"] + p["b"] * data["x"], jnp.exp(p["logSigma"]))

    def derived(p, data):
        return {"exp(2*logSigma)": jnp.exp(2 * p["logSigma"])}

    return jjm.Model(objective, {"a": 0.0, "b": 0.0, "logSigma": 0.0}, data, derived=derived)


def tweedie(data):
    def objective(p, data):
        return Tweedie("y", p["mu"], p["phi"], p["p"])

    return jjm.Model(objective, {"mu": 1.1, "phi": 1.1, "p": 1.1}, data)


def simple(data):
    def objective(p, data):
        return {
            "effects": jjm.Normal("u", 0.0, jnp.exp(p["logsdu"])),
            "observed": jjm.Normal("x", data["A"] @ p["beta"] + data["B"] @ p["u"], jnp.exp(p["logsd0"])),
        }

    def derived(p, data):
        return {"sd0": jnp.exp(p["logsd0"]), "sum(exp(u))": jnp.sum(jnp.exp(p["u"]))}

    start = {"beta": np.zeros(2), "logsdu": 1.0, "logsd0": 1.0, "u": np.zeros(data["B"].shape[1])}
    return jjm.Model(objective, start, data, random="u", derived=derived)


def mvrw(data):
    def objective(p, data):
        rho = jnp.tanh(p["transf_rho"])
        correlation = jnp.array([[1, rho, rho**2], [rho, 1, rho], [rho**2, rho, 1]])
        return {
            "walk": RandomWalk("u", jnp.exp(p["logsds"]), correlation),
            "observed": jjm.Normal("y", p["u"], jnp.exp(p["logsdObs"])[None]),
        }

    start = {"transf_rho": 0.1, "logsds": np.zeros(3), "logsdObs": np.zeros(3), "u": 0 * data["y"]}
    return jjm.Model(objective, start, data, random="u")


def ar1xar1(data):
    def objective(p, data):
        columns, rows = AR1(phi=jnp.tanh(p["transf_phi1"])), AR1(phi=jnp.tanh(p["transf_phi2"]))
        return {"field": Separable("eta", rows, columns), "counts": Poisson("N", jnp.exp(p["eta"]))}

    start = {"transf_phi1": 0.5, "transf_phi2": 0.5, "eta": 0 * data["N"]}
    return jjm.Model(objective, start, data, random="eta")


def ar1_4D(data):
    def objective(p, data):
        axis = AR1(phi=jnp.tanh(p["transf_phi"]))
        return {
            "field": Separable("eta", axis, axis, axis, axis),
            "counts": Poisson("N", jnp.exp(p["eta"])),
            "constant": -gammaln(data["N"] + 1),
        }

    def derived(p, data):
        return {"phi": jnp.tanh(p["transf_phi"])}

    return jjm.Model(
        objective, {"transf_phi": 0.5, "eta": 0 * data["N"]}, data, random="eta", derived=derived
    )


def spatial(data):
    def objective(p, data):
        return {
            "field": MultivariateNormal("u", 0.0, jnp.exp(-p["a"] * data["distance"])),
            "counts": Poisson("y", jnp.exp(data["X"] @ p["b"] + jnp.exp(p["log_sigma"]) * p["u"])),
            "constant": -gammaln(data["y"] + 1),
        }

    start = {"b": np.zeros(2), "a": 1 / 0.7, "log_sigma": np.log(0.5), "u": 0 * data["y"]}
    return jjm.Model(objective, start, data, random="u", bounds={"a": (0.01, 3), "log_sigma": (-3, 3)})


def spde(data):
    def objective(p, data):
        kappa, omega = jnp.exp(p["log_kappa"]), jnp.exp(p["log_omega"])
        precision = kappa**4 * data["M0"] + 2 * kappa**2 * data["M1"] + data["M2"]
        log_time = jnp.log(data["time"])
        log_hazard = data["X"] @ p["beta"] + p["x"][data["node"]] / jnp.exp(p["log_tau"]) + omega * log_time
        return {
            "field": GMRF("x", precision),
            "survival": jnp.exp(log_hazard) - data["event"] * (log_hazard + p["log_omega"] - log_time),
        }

    def derived(p, data):
        return {"rho": np.sqrt(8) / jnp.exp(p["log_kappa"])}

    mesh = {f"M{i}": sparse.csr_array((each, (data["row"], data["col"]))) for i, each in enumerate(data["M"])}
    start = {"beta": np.array([-5.0, 0, 0, 0, 0]), "log_tau": -2.0, "log_kappa": 2.5, "log_omega": -1.0}
    start["x"] = np.zeros(mesh["M0"].shape[0])
    patients = {name: data[name] for name in ("time", "event", "node", "X")}
    return jjm.Model(objective, start, patients | mesh, random="x", derived=derived)


def sam(data):
    def objective(p, data):
        log_n, f = p["log_n"], jnp.exp(p["log_f"][:, data["key_f"]])
        z, sd = f + data["m"], jnp.exp(p["logSdLogObs"])[None]
        ssb = jnp.sum(jnp.exp(log_n) * data["maturity"] * data["weight"], axis=1, keepdims=True)
        recruits = p["rec_loga"] + jnp.log(ssb) - jnp.log1p(jnp.exp(p["rec_logb"]) * ssb)
        left = log_n - z
        following = jnp.hstack([recruits, left[:, :-2], jnp.logaddexp(left[:, -2:-1], left[:, -1:])])
        catch = jnp.exp(log_n) * f * -jnp.expm1(-z) / z
        survey = jnp.exp(p["logFpar"][None] + (log_n - z * data["survey_time"])[:, :5])
        return {
            "f": RandomWalk("log_f", jnp.exp(p["logSdLogFsta"]), p["rho"] + (1 - p["rho"]) * np.eye(6)),
            "n": jjm.Normal("log_n[1:]", following[:-1], jnp.exp(p["logSdLogN"])[None, data["key_sd_n"]]),
            "catch": jjm.LogNormal("catch", catch, sd[:, data["key_sd_catch"]], jacobian=False),
            "survey": jjm.LogNormal("survey", survey, sd[:, data["key_sd_survey"]], jacobian=False),
        }

    years, ages = data["year"][:, None], np.arange(1, 8)
    start = {"logFpar": [-11, -10, -10, -9, -9], "rec_loga": 1.0, "rec_logb": -12.0, "rho": 0.5}
    start |= {"logSdLogFsta": np.log(0.5), "logSdLogN": [0.357, -0.357], "logSdLogObs": np.full(5, -0.357)}
    start |= {"log_n": np.zeros((years.size, 7)), "log_f": np.zeros((years.size, 6))}
    labels = {
        "catch": jjm.Labels("catch", "catch", years, age=ages),
        "survey": jjm.Labels("index", "survey", years, age=ages[:5]),
    }
    bounds = {"rho": (0.01, 0.99)}
    return jjm.Model(objective, start, data, random=["log_n", "log_f"], bounds=bounds, labels=labels)


def nmix(data):
    def objective(p, data):
        return {"observers": jjm.Normal("u", 0.0, 1.0, constant=False), "counts": plain.mixture(p, data)}

    start = {"log_lambda": 4.0, "p0": 0.0, "p1": 0.0, "log_sigma": 0.0, "u": np.zeros(40)}
    return jjm.Model(objective, start, data, random="u", phases={"u": 2, "log_sigma": 2})


def socatt(data):
    def objective(p, data):
        cuts = p["tmpk"][0] + jnp.append(0.0, jnp.cumsum(jnp.exp(p["tmpk"][1:])))
        mean = data["X"] @ p["b"] + jnp.exp(p["logsigma"]) * p["u"][data["group"]]
        at_most = jnp.pad(
            jax.nn.sigmoid(cuts[None] - mean[:, None]), ((0, 0), (1, 1)), constant_values=(0, 1)
        )
        chance = jnp.take_along_axis(jnp.diff(at_most), data["y"][:, None], axis=1)
        return {"groups": jjm.Normal("u", 0.0, 1.0), "answers": -jnp.log(chance)}

    start = {"b": np.zeros(3), "logsigma": 1.0, "tmpk": np.zeros(6), "u": np.zeros(data["group"].max() + 1)}
    return jjm.Model(objective, start, data, random="u")


def orange_big(data):
    def objective(p, data):
        size, middle, pace = np.array([192.0, 726.0, 356.0]) + p["beta"]
        mean = (size + p["u"][:, None]) * jax.nn.sigmoid((data["t"] - middle) / pace)
        return {
            "trees": jjm.Normal("u", 0.0, jnp.exp(p["log_sigma_u"]), constant=False),
            "girths": jjm.Normal("y", mean, jnp.exp(p["log_sigma"]), constant=False),
        }

    def derived(p, data):
        return {"sigma": jnp.exp(p["log_sigma"]), "sigma_u": jnp.exp(p["log_sigma_u"])}

    data = {name: np.tile(each, (1000, 1)) for name, each in data.items()}
    start = {"beta": np.zeros(3), "log_sigma": 1.0, "log_sigma_u": 2.0, "u": np.zeros(len(data["y"]))}
    return jjm.Model(objective, start, data, random="u", derived=derived)


def sdv_multi(data):
    def objective(p, data):
        lower = jnp.eye(3).at[np.tril_indices(3, -1)].set(p["off_diag_x"])
        lower = lower / jnp.linalg.norm(lower, axis=1, keepdims=True)
        return {
            "volatility": AR1("h", p["phi"], jnp.exp(p["log_sigma"]) / jnp.sqrt(1 - p["phi"] ** 2)),
            "returns": MultivariateNormal("y", 0.0, lower @ lower.T, jnp.exp((p["mu_x"][None] + p["h"]) / 2)),
        }

    start = {"phi": np.full(3, 0.97), "log_sigma": np.full(3, -1.7), "mu_x": np.full(3, -0.5)}
    start |= {"off_diag_x": np.zeros(3), "h": 0 * data["y"]}
    return jjm.Model(objective, start, data, random="h", bounds={"phi": (-0.99, 0.99)})


def gamma_quantile(log_chance, shape):
    """Newton's method on logs. From the root, two more steps have its first three derivatives."""

    def step(log_x, log_chance, shape):
        number = jnp.arange(GAMMA_TERMS)
        series = logsumexp(log_x[:, None] * number[None] - gammaln(shape + number + 1)[None], axis=1)
        miss = shape * log_x - jnp.exp(log_x) + series - log_chance
        return log_x - miss * jnp.exp(series + gammaln(shape))

    known = jax.lax.stop_gradient((log_chance, shape))
    below = (known[0] + gammaln(known[1] + 1)) / known[1]
    root = jax.lax.fori_loop(0, 16, lambda _, log_x: step(log_x, *known), below)
    return jnp.exp(step(step(root, log_chance, shape), log_chance, shape))


def transform(data):
    def objective(p, data):
        mean = p["scale"] * gamma_quantile(log_ndtr(p["u"]), p["shape"])
        return {"series": AR1("u", p["phi"]), "observed": jjm.Normal("y", mean, p["sd"])}

    start = {"phi": 0.0, "shape": 2.0, "scale": 2.0, "sd": 2.0, "u": 0 * data["y"]}
    return jjm.Model(objective, start, data, random="u")


EXAMPLES = (linreg, tweedie, simple, mvrw, ar1xar1, ar1_4D, spatial, spde, sam, nmix, socatt, orange_big)
BY_NAME = {each.__name__: each for each in (*EXAMPLES, sdv_multi, transform)}


def build(name, folder, declared=True):
    """An example, from the `folder` that holds a folder of data for each."""
    with np.load(Path(folder) / name / "data.npz") as stored:
        data = dict(stored)
    model = BY_NAME[name](data)
    if declared:
        return model.replace(name=name)
    return model.replace(name=name, function=getattr(plain, name), data=data, labels={})
