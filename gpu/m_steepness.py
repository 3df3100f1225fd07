"""The M × steepness grid of a catch-at-age model, on every GPU of this machine. Run it again to resume."""

import argparse

from jjm.cli import main


def grid_arguments(size: int) -> list[str]:
    return ["--grid", f"M=0.20:0.38:{size}", "--grid", f"steepness=0.5:0.95:{size}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other options go to `jjm profile`.")
    parser.add_argument("model", nargs="?", default="jack_mackerel/1.18")
    parser.add_argument("--size", type=int, default=10, help="values along each axis")
    parser.add_argument("--device", default="gpu")
    options, others = parser.parse_known_args()
    main(["profile", options.model, *grid_arguments(options.size), "--device", options.device, *others])
