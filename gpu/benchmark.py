"""Time the M × steepness grid on a GPU and on the CPU, as whole processes, and check that they agree."""

import argparse
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import pandas as pd

AGREEMENT = 1e-4  # between the objectives of a cell


def timed_grid(model: str, size: int, device: str, folder: Path) -> tuple[float, pd.Series]:
    """Seconds and objectives. The compile cache is in `folder`, so it is empty the first time."""
    script, cache = Path(__file__).with_name("m_steepness.py"), str(folder / "cache")
    command = [sys.executable, str(script), model, f"--size={size}", f"--device={device}", f"--out={folder}"]
    environment = os.environ | {"JJM_CACHE_DIR": cache, "JAX_COMPILATION_CACHE_DIR": cache}
    began = perf_counter()
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    if run.returncode:
        sys.exit(f"The grid on the {device} ended with status {run.returncode}:\n{run.stderr[-2000:]}")
    return perf_counter() - began, pd.read_csv(folder / "profile.csv")["objective"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default="jack_mackerel/1.18")
    parser.add_argument("--size", type=int, default=32, help="values along each axis")
    parser.add_argument("--device", default="gpu", help="the device to compare with the CPU")
    options = parser.parse_args()
    print(f"{options.model}, {options.size**2} cells, {os.cpu_count()} CPU cores", flush=True)
    results = []
    for device in (options.device, "cpu"):
        with TemporaryDirectory() as folder:
            for title in ("empty cache", "second run"):
                seconds, objectives = timed_grid(options.model, options.size, device, Path(folder))
                print(f"{device}, {title}: {seconds:.1f} s", flush=True)
        results.append((seconds, objectives))
    (seconds, objectives), (cpu_seconds, cpu_objectives) = results
    difference = (objectives - cpu_objectives).abs().max()
    print(f"On the second run the {options.device} has {cpu_seconds / seconds:.2f} times the CPU's speed.")
    print(f"The objectives differ by at most {difference:.1e}.")
    sys.exit(0 if difference < AGREEMENT else 1)


if __name__ == "__main__":
    main()
