"""Running measurements over seeds, and printing them as Markdown tables."""

import argparse
import platform
import re
import resource
import statistics
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import torch

import pyro_isb as isb


def table(title, rows, seeds):
    """Print the mean ± standard deviation of each ``measure(seed)`` in ``rows``; return means."""
    print(f"\n### {title}\n", flush=True)
    means, header = {}, None
    for name, measure in rows.items():
        runs = [measure(seed) for seed in seeds]
        columns = {key: [float(run[key]) for run in runs] for key in runs[0]}
        if list(columns) != header:
            print("\n" * (header is not None) + "| | " + " | ".join(columns) + " |")
            print("|---" * (len(columns) + 1) + "|")
            header = list(columns)
        print(f"| {name} | " + " | ".join(map(_cell, columns.values())) + " |", flush=True)
        means[name] = {key: statistics.mean(values) for key, values in columns.items()}
    return means


def _cell(values):
    mean = statistics.mean(values)
    digits = 0 if abs(mean) >= 100 else 1 if abs(mean) >= 10 else 2 if abs(mean) >= 1 else 3
    spread = f" ± {np.std(values, ddof=1):.{digits}f}" if len(values) > 1 else ""
    return f"{mean:.{digits}f}{spread}"


def seconds(function, repeats=1):
    """Return the shortest of several timings of ``function()``."""
    timings = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        timings.append(time.perf_counter() - began)
    return min(timings)


def peak_gigabytes():
    """Return this process's peak resident memory."""
    if (status := Path("/proc/self/status")).exists():  # ru_maxrss would count the parent's too
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) * 1024 / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def main(description, sections, seeds=3):
    """Run the sections named on the command line, or all of them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of: {', '.join(sections)}")
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"unknown sections {sorted(unknown)}")
    torch.set_num_threads(arguments.threads)
    warnings.simplefilter("ignore", isb.errors.WeightCollapseWarning)
    print(f"{platform.machine()}, torch {torch.__version__}, {arguments.threads} threads")
    for name in arguments.sections or sections:
        sections[name](range(arguments.seeds))
