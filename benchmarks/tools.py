"""Timing and formatting for the sections. A section yields a header, and then its rows."""

import importlib
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import pass_sm as ps

type Rows = Iterator[Sequence[object]]

ONE_CORE = ThreadPoolExecutor(1)
TWO_CORES = ThreadPoolExecutor(2)
ROOM = ps.Room()
RAYLEIGH = ps.Rayleigh()
SECTIONS = {
    "peers": "speed.compare_peers",
    "throughput": "speed.measure_throughput",
    "rare": "speed.measure_rare_errors",
    "estimated": "speed.measure_estimated_channel",
    "floors": "speed.measure_error_floors",
    "large": "speed.measure_large_links",
    "bound": "speed.measure_bound",
    "scaling": "speed.measure_scaling",
    "draws": "draws.compare_with_random_draws",
    "own-detector": "engine.measure_custom_detector",
    "long-sweeps": "sweeps.measure_long_sweeps",
    "rician": "engine.measure_rician",
    "many-bits": "engine.measure_large_eta",
    "streams": "streams.compare_with_codebook",
    "soft": "latency.measure_soft_detection",
    "soft-peer": "latency.compare_soft_peer",
    "optimisers": "latency.measure_optimisers",
    "commands": "latency.measure_commands",
    "explorers": "latency.measure_explorers",
    "readers": "readers.measure_readers",
    "line-of-sight": "accuracy.measure_line_of_sight",
    "coverage": "accuracy.measure_coverage",
    "many-antennas": "accuracy.measure_many_antennas",
    "spots": "accuracy.measure_spots",
    "seeds": "accuracy.measure_seed_coverage",
}


def run_section(name: str) -> Rows:
    """Import only the section's own module, since an earlier commit may lack what others use."""
    module, function = SECTIONS[name].split(".")
    return getattr(importlib.import_module(f"benchmarks.{module}"), function)()


def format_two_digits(number: float) -> str:
    """Round to two significant digits, the precision to which a timing repeats."""
    rounded = f"{number:.1e}"
    return f"{float(rounded):,.{max(1 - int(rounded.split('e')[1]), 0)}f}"


class Seconds(float):
    """A time of this package. Cells of this class and of `Rate` are compared between commits."""

    cost = property(float)

    def __str__(self) -> str:
        return f"{format_two_digits(self)} s"


class Rate(float):
    """A throughput of this package, per second."""

    cost = property(lambda rate: 1 / rate)

    def __str__(self) -> str:
        return format_two_digits(self)


def format_ratio(ratio: float) -> str:
    return f"{format_two_digits(ratio)}×"


def measure_time(function: Callable[[], Any], repeats: int = 3) -> tuple[Seconds, Any]:
    """Return the minimum time, since a shared machine only adds to it, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return Seconds(min(seconds)), result


def measure_process(code: str, **env: str) -> tuple[Seconds, str]:
    """Return the seconds that `code` prints, or else the process's, and its peak memory."""
    # Linux's VmHWM, since the peak in getrusage starts from the parent's.
    peak = "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    # -P, so that the package in the working directory does not shadow an earlier commit's.
    command = [sys.executable, "-P", "-c", f"import time, pass_sm as ps\n{code}\n{peak}"]
    seconds, output = measure_time(
        partial(subprocess.check_output, command, env=os.environ | env), 1
    )
    *printed, kilobytes = output.split()
    return Seconds(
        printed[0] if printed else seconds
    ), f"{format_two_digits(int(kilobytes) / 1000)} MB"
