"""`h1_1.07` with its recruitment deviations integrated out and σR estimated, with standard errors."""

import sys

from benchmarks.common import Bench


def ours(control: str) -> None:
    import numpy as np

    import jjm

    fit = jjm.fit(jjm.load(control).with_random(["recruit_deviation"]).release(["sigma_r"]))
    if not (fit.converged and np.isfinite(fit.derived_errors["ssb"]).all()):
        raise SystemExit(fit.verdict)
    sigma, error = np.exp(fit.parameters["log_sigma_r"]), fit.se["log_sigma_r"]
    print(f"objective {fit.objective:.4f}; sigma_r {sigma.round(3)}, with errors of {error.round(3)} in logs")


def run(bench: Bench) -> None:
    if not bench.small:
        timing = bench.python(
            "-m", "benchmarks.random_recruitment", bench.case("h1_1.07"), cache=bench.folder()
        )
        print(
            f"first run {timing.seconds:.0f} s, {timing.megabytes:.0f} MB; {timing.output.splitlines()[-1]}"
        )


if __name__ == "__main__":
    ours(sys.argv[1])
