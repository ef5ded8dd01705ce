"""Timing by turns, so that a ratio sees the same noise above and below."""

import importlib
import resource
import statistics
import sys
import time

import numpy as np


def load():
    """Import what a run needs, which is timed only in `waiting`."""
    for module in ("xarray", "zarr", "clogsweep._run"):
        importlib.import_module(module)


def once(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def by_turns(functions, seconds=6.0, least=3):
    """The median warm time of each function, and its result."""
    results = {name: function() for name, function in functions.items()}
    times, start = {name: [] for name in functions}, time.perf_counter()
    while min(map(len, times.values())) < least or time.perf_counter() - start < seconds:
        for name, function in functions.items():
            # A virtual machine hands idle memory back to its host within seconds. Whichever
            # function followed a slow one would pay several times over for its result's pages.
            np.ones((2, *results[name].shape))  # room for a derivative too
            times[name].append(once(function)[0])
    return {name: statistics.median(taken) for name, taken in times.items()}, results


def peak_mib():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def rounded(x):
    return f"{float(f'{x:.3g}'):,.10g}"
