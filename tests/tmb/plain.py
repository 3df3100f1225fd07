"""The objectives of some of TMB's examples in plain `jax.numpy`, with every density written by hand."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, logsumexp
from jax.scipy.stats import multivariate_normal, norm, poisson

LOG_TWO_PI = 1.8378770664093453


def simple(p, data):
    mean = data["A"] @ p["beta"] + data["B"] @ p["u"]
    return {
        "effects": -norm.logpdf(p["u"], 0.0, jnp.exp(p["logsdu"])),
        "observed": -norm.logpdf(data["x"], mean, jnp.exp(p["logsd0"])),
    }


def ar1xar1(p, data):
    def shocks(field, phi):
        return jnp.concatenate([field[:1], (field[1:] - phi * field[:-1]) / jnp.sqrt(1 - phi**2)])

    across, down, (rows, columns) = jnp.tanh(p["transf_phi1"]), jnp.tanh(p["transf_phi2"]), p["eta"].shape
    log_variance = (rows - 1) * columns * jnp.log1p(-(down**2)) + (columns - 1) * rows * jnp.log1p(
        -(across**2)
    )
    return {
        "field": log_variance / 2 - jnp.sum(norm.logpdf(shocks(shocks(p["eta"], down).T, across))),
        "counts": -poisson.logpmf(data["N"], jnp.exp(p["eta"])),
    }


def spatial(p, data):
    log_mean = data["X"] @ p["b"] + jnp.exp(p["log_sigma"]) * p["u"]
    covariance = jnp.exp(-p["a"] * data["distance"])
    return {
        "field": -multivariate_normal.logpdf(p["u"], jnp.zeros(len(covariance)), covariance),
        "counts": jnp.exp(log_mean) - data["y"] * log_mean,
    }


def spde(p, data):
    """Plain JAX has no sparse determinant, so this takes a dense one."""
    kappa, x, row, column = jnp.exp(p["log_kappa"]), p["x"], data["row"], data["col"]
    entries = jnp.array([kappa**4, 2 * kappa**2, 1.0]) @ data["M"]
    root = jnp.linalg.cholesky(jnp.zeros((x.size, x.size)).at[row, column].set(entries))
    log_time = jnp.log(data["time"])
    log_hazard = data["X"] @ p["beta"] + x[data["node"]] / jnp.exp(p["log_tau"])
    log_hazard += jnp.exp(p["log_omega"]) * log_time
    squares = jnp.sum(entries * x[row] * x[column])
    return {
        "field": (squares + x.size * LOG_TWO_PI) / 2 - jnp.sum(jnp.log(jnp.diag(root))),
        "survival": jnp.exp(log_hazard) - data["event"] * (log_hazard + p["log_omega"] - log_time),
    }


def sam(p, data):
    def observed(name, log_mean):
        seen, sd = ~jnp.isnan(data[name]), jnp.exp(p["logSdLogObs"])[None, data[f"key_sd_{name}"]]
        return jnp.where(seen, -norm.logpdf(jnp.log(jnp.where(seen, data[name], 1.0)), log_mean, sd), 0.0)

    log_n, log_f = p["log_n"], p["log_f"][:, data["key_f"]]
    z = jnp.exp(log_f) + data["m"]
    ssb = jnp.sum(jnp.exp(log_n) * data["maturity"] * data["weight"], axis=1, keepdims=True)
    recruits = p["rec_loga"] + jnp.log(ssb) - jnp.log1p(jnp.exp(p["rec_logb"]) * ssb)
    left = log_n - z
    following = jnp.hstack([recruits, left[:, :-2], jnp.logaddexp(left[:, -2:-1], left[:, -1:])])
    covariance = jnp.exp(2 * p["logSdLogFsta"]) * (p["rho"] + (1 - p["rho"]) * jnp.eye(6))
    return {
        "f": -jax.vmap(multivariate_normal.logpdf, (0, 0, None))(p["log_f"][1:], p["log_f"][:-1], covariance),
        "n": -norm.logpdf(log_n[1:], following[:-1], jnp.exp(p["logSdLogN"])[None, data["key_sd_n"]]),
        "catch": observed("catch", log_n + log_f + jnp.log(-jnp.expm1(-z) / z)),
        "survey": observed("survey", p["logFpar"][None] + (log_n - z * data["survey_time"])[:, :5]),
    }


def mixture(p, data):
    """The loss of each site of `nmix`, summed over the animals that may be there.

    TMB's floor of 1e-12 under each site's probability is kept, as it counts at the estimates.
    """
    odds = p["p0"] + p["p1"] * data["x"][:, None] + jnp.exp(p["log_sigma"]) * p["u"][data["observer"]]
    there, seen = data["N"][None, :, None], data["y"][:, None]
    missed = jnp.maximum(there - seen, 0)
    ways = jnp.where(there >= seen, gammaln(there + 1) - gammaln(seen + 1) - gammaln(missed + 1), -1e3)
    counts = ways + seen * jax.nn.log_sigmoid(odds)[:, None] + missed * jax.nn.log_sigmoid(-odds)[:, None]
    abundance = poisson.logpmf(data["N"], jnp.exp(p["log_lambda"]))
    return -jnp.logaddexp(logsumexp(abundance[None] + jnp.sum(counts, axis=2), axis=1), jnp.log(1e-12))


def nmix(p, data):
    return {"observers": p["u"] ** 2 / 2, "counts": mixture(p, data)}
