"""Timing and memory helpers for the benchmarks."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path


def timed(function, *args, **kwargs):
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return time.perf_counter() - start, result


def peak_megabytes():
    """The most memory that this process has held, the interpreter and imports included."""
    status = Path("/proc/self/status")
    if status.exists():
        # On Linux, getrusage would also count the parent's memory at the time of the fork.
        line = next(row for row in status.read_text().splitlines() if row.startswith("VmHWM"))
        return int(line.split()[1]) * 1024 / 1e6
    scale = 1e6 if sys.platform == "darwin" else 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / scale


def in_new_process(function, *args):
    """Call a function where no earlier case has warmed a cache or raised the peak memory."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def verdict(met):
    return "met" if met else "MISSED"
