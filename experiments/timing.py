"""How the benchmark measures, checks and records one piece of work."""

import math
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np

import jsisdp as js
from jsisdp.backend.engine import foreseeing

# A quick run only shows that the benchmark works, so it repeats no call more than it must.
QUICK = "--quick" in sys.argv


def timed(call, seconds=2.0):
    """The result, the first call's time, and the median of those that follow for `seconds`.

    Some hundreds of calls would have jsisdp compile. Here it is told to at the first.
    """
    times = []
    while len(times) < 2 or (sum(times[1:]) < seconds and not QUICK):
        with foreseeing(0 if times or QUICK else math.inf):
            start = time.perf_counter()
            result = call()
            times.append(time.perf_counter() - start)
    return result, times[0], float(np.median(times[1:]))


def cold(problem):
    return timed(lambda: js.solve(problem, problem.x0).cost.block_until_ready())


def agree(ours, theirs, accurate=True):
    """To 1e-5, or to 1e-3 with a baseline that says it missed its own tolerance."""
    rtol = 1e-5 if accurate else 1e-3
    np.testing.assert_allclose(ours, theirs, rtol=rtol, err_msg="The answers do not agree.")


def row(work, first, ours, against, theirs):
    print(f"{work}: {theirs / ours:.4g} times as fast as {against}", flush=True)
    figures = {"compiling (s)": first, "jsisdp (ms)": 1e3 * ours, "against": against}
    return {"work": work} | figures | {"its (ms)": 1e3 * theirs, "ratio": theirs / ours}


def _peak(job, *arguments):
    jax.config.update("jax_enable_x64", True)
    result = job(*arguments)
    status = Path("/proc/self/status")  # Linux only
    lines = status.read_text().splitlines() if status.exists() else []
    return result, next((int(line.split()[1]) / 1e6 for line in lines if "VmHWM" in line), None)


def alone(job, *arguments):
    """A job's result, and the peak memory in GB of a fresh process that runs it."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_peak, job, *arguments).result()
