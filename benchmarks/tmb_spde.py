"""TMB's `spde` beside TMB. It stands apart from `tmb_examples`, as TMB takes minutes over it."""

from benchmarks.common import Bench
from benchmarks.tmb_examples import compare


def run(bench: Bench) -> None:
    if not bench.small:
        compare(bench, "spde", ("declared",), 1)
