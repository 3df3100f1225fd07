"""`python -m benchmarks [--jjms PATH] [NAME ...]`: each module here with a `run(bench)` is a benchmark."""

import argparse
import os
import platform
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.common import Bench

HERE = Path(__file__).resolve().parent


def main() -> None:
    known = sorted(path.stem for path in HERE.glob("[a-z]*.py") if "\ndef run(" in path.read_text("utf-8"))
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", description="Keep the machine idle meanwhile."
    )
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(known)}; all by default")
    parser.add_argument("--jjms", type=Path, help="the official executable, to time in the same run")
    parser.add_argument("--cases", type=Path, default=HERE.parents[1] / "shared" / "reference" / "jjm")
    parser.add_argument("--tmb", type=Path, help="a copy of TMB's repository, to time its examples")
    parser.add_argument("--build", type=Path, help="a folder that keeps those examples compiled")
    parser.add_argument("--brief", action="store_true", help="fit and sample h1_1.07 alone")
    parser.add_argument("--small", action="store_true", help="only check that the benchmarks run")
    options = parser.parse_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"no benchmark {', '.join(unknown)}; choose from {', '.join(known)}")
    if options.jjms and not os.access(options.jjms, os.X_OK):
        parser.error(f"{options.jjms} is not an executable")
    print(
        f"{os.cpu_count()} cores, {platform.machine()}, "
        f"Python {platform.python_version()}, JAX {version('jax')}"
    )
    with TemporaryDirectory() as scratch:
        jjms = options.jjms and options.jjms.resolve()
        bench = Bench(Path(scratch), options.cases.resolve(), jjms, options.small, options.brief)
        bench.tmb, bench.build = (each and each.resolve() for each in (options.tmb, options.build))
        for name in options.names or known:
            print(f"\n== {name}", flush=True)
            import_module(f"benchmarks.{name}").run(bench)


if __name__ == "__main__":
    main()
