"""Time this package and its peers in one run, on generated data, and print Markdown tables.

    scripts/run -m pip install -e '.[benchmark]'
    scripts/run scripts/benchmark.py [SECTION ...] [--shrink 10]

Run nothing else meanwhile. `length` needs Linux and 12 GB in the temporary folder.
"""

import argparse
import os
import platform

import torch
from benchmarks import commands, fits, passes

SECTIONS = {
    "fits": fits.whole_fits,
    "passes": passes.single_passes,
    "missing": passes.with_missing_values,
    "growth": passes.growth,
    "cold": commands.cold_start,
    "ranks": commands.two_ranks,
    "length": commands.long_recordings,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--shrink", type=int, default=1, help="divide the numbers of rows by this, to try the script")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"there is no section {', '.join(unknown)}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, {torch.get_num_threads()} threads, torch {torch.__version__}")
    for name in arguments.sections or SECTIONS:
        print(f"\n## {name}", flush=True)
        SECTIONS[name](324_000 // arguments.shrink)


if __name__ == "__main__":
    main()
