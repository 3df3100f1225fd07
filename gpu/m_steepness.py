"""The M × steepness grid of a catch-at-age model, on every GPU of this machine. Run it again to resume."""

import argparse

from jjm.cli import main

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default="jack_mackerel/1.18")
    parser.add_argument("--size", type=int, default=10, help="values along each axis")
    parser.add_argument("--device", default="gpu")
    parser.add_argument("--out", default="m_steepness", help="the folder to write in")
    options = parser.parse_args()
    grid = [f"--grid=M=0.20:0.38:{options.size}", f"--grid=steepness=0.5:0.95:{options.size}"]
    main(["profile", options.model, *grid, "--device", options.device, "--out", options.out])
