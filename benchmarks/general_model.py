"""What the catch-at-age model's options cost: an ASAP assessment, and JJM's, which uses none of them."""

import io
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np

from benchmarks.common import Bench, timed

ASAP_SECONDS = 5.0  # recorded for gb_haddock, with standard errors
BEFORE_OPTIONS = "5c1e8e5"  # release 0.1.0
ROOT = Path(__file__).parents[1]


def _asap(bench: Bench) -> None:
    path, cache = bench.cases.parent / "asap" / "gb_haddock" / "BASE_3.DAT", bench.folder()
    if not path.is_file():
        print(f"{path} is missing, so no ASAP file is timed.")
        return
    runs = [
        bench.jjm("fit", path, "--out", bench.folder(), cache=cache) for _ in range(2 if bench.small else 4)
    ]
    later = np.median([run.seconds for run in runs[1:]])
    print(f"gb_haddock, empty cache: {runs[0].seconds:.1f} s")
    print(f"gb_haddock, second run: {later:.2f} s, {ASAP_SECONDS / later:.1f}x ASAP's {ASAP_SECONDS:g} s")


def _release(bench: Bench) -> Path | None:
    """The package as it was before the options, from the repository's history."""
    archive = subprocess.run(
        ["git", "archive", BEFORE_OPTIONS, "jjm"], cwd=ROOT, capture_output=True, check=False
    )
    if archive.returncode:
        return None
    folder = bench.folder()
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def _unused_options(bench: Bench) -> None:
    release = _release(bench)
    if release is None:
        print("Without the repository's history, h1_1.07 cannot be compared with release 0.1.0.")
        return
    control, seconds = bench.case("h1_1.07"), {release: list[float](), ROOT: list[float]()}
    caches = {package: str(bench.folder()) for package in seconds}
    for _ in range(4):  # in turn, so that both meet the same machine
        for package, cache in caches.items():
            env = {"PYTHONPATH": str(package), "JAX_COMPILATION_CACHE_DIR": cache, "JJM_CACHE_DIR": cache}
            command = [sys.executable, "-m", "jjm", "fit", control, "--out", bench.folder()]
            seconds[package].append(timed(command, bench.scratch, env).seconds)
    for label, runs in (("empty cache", slice(1)), ("second run", slice(1, None))):
        before, now = (np.median(each[runs]) for each in seconds.values())
        print(f"h1_1.07, {label}: {now:.2f} s, {now / before:.2f} of release 0.1.0's {before:.2f} s")


def run(bench: Bench) -> None:
    _asap(bench)
    if not bench.small:
        _unused_options(bench)
