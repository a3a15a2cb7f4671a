"""jsisdp beside CVXPY with Clarabel, and beside NumPy. Run it on an idle machine.

Times are medians of calls through the public API, in float64 and with no XLA flags. The first call,
which compiles, is reported apart. The run stops if the answers that it compares do not agree.
"""

import itertools
import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import baselines
import jax
import numpy as np
from common import options, report
from random_problems import regulation

import jsisdp as js


def timed(call, seconds=2.0):
    """The result, the first call's time, and the median of those that follow for `seconds`."""
    times = []
    while len(times) < 2 or sum(times[1:]) < seconds:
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


def row(work, first, ours, against, theirs, target=""):
    print(f"{work}: {theirs / ours:.4g} times as fast as {against}", flush=True)
    figures = {"first call (s)": first, "jsisdp (ms)": 1e3 * ours, "against": against}
    return (
        {"work": work}
        | figures
        | {"its (ms)": 1e3 * theirs, "ratio": theirs / ours, "target": target}
    )


def plants(*shape, quadratic=False):
    """The feasible random plants with at least six active constraints, in order of seed."""
    for seed in itertools.count():
        problem = regulation(seed, *shape, quadratic)
        plan = js.solve(problem)
        if plan.ok and (abs(plan.multipliers) > 1e-6).sum() >= 6:
            yield seed, problem


def against_sdp(work, problems, target, count=2):
    """The mean times over the first `count` of `problems` that Clarabel can solve."""
    ours, theirs = [], []
    for problem in problems:
        baseline = baselines.second_moment_sdp(problem)
        (expected, accurate), _, its = timed(lambda: baseline(problem.x0))  # noqa: B023
        if np.isnan(expected):
            print(f"{work}: Clarabel fails on one plant, which is left out.", flush=True)
            continue
        if not ours:
            jax.clear_caches()
        ours, theirs = [*ours, cold(problem)], [*theirs, its]
        agree(ours[-1][0], expected, accurate)
        if len(ours) == count:
            break
    mean = float(np.mean([median for *_, median in ours]))
    return row(work, ours[0][1], mean, "(b)", float(np.mean(theirs)), target)


def example_rows(example, quick):
    # A call this short varies with the cores that its threads land on, so it is measured in rounds.
    problems = [example] * (1 if quick else 7)
    rows = [against_sdp("cold solve, the example", problems, 30, len(problems))]
    _, first, ours = cold(example)
    cost, _, theirs = timed(lambda: js.solve(example, method="sdp").cost.block_until_ready())
    agree(js.solve(example).cost, cost)
    rows.append(row("the same", "", ours, '"sdp"', theirs, 15))

    starts = np.asarray(example.x0) * np.random.default_rng(0).uniform(0.97, 1.03, (256, 2))
    batch = jax.jit(jax.vmap(lambda x0: js.solve(example, x0).cost))
    _, first, ours = timed(lambda: batch(starts).block_until_ready())
    rows.append(
        row("the same, one of 256 under vmap", first, ours / 256, "(b)", rows[0]["its (ms)"] / 1e3)
    )

    paths, key = 8 if quick else 256, jax.random.key(0)
    runs, first, ours = timed(
        lambda: jax.block_until_ready(js.simulate(example, None, key, steps=80, paths=paths))
    )
    visited, times = np.asarray(runs.states[:2, :-1:4]).reshape(-1, 2), []
    for chordal in (False, True):  # whichever is quicker
        baseline = baselines.paper_lmis(example, chordal)
        solved = [x for x in visited if not np.isnan(baseline(x)[0])]
        costs, _, theirs = timed(lambda: [baseline(x) for x in solved])  # noqa: B023
        times.append(theirs / len(solved))
        for x, (cost, accurate) in zip(solved, costs, strict=True):
            agree(js.solve(example, x).cost, cost, accurate)
    return [*rows, row("closed loop, a step", first, ours / paths / 80, "(a)", min(times), 1000)]


def rollouts(example, K, paths):
    summary = js.rollout_summary(example, None, jax.random.key(0), K, steps=80, paths=paths)
    return jax.block_until_ready(summary)


def rollout_row(example, paths):
    K = np.asarray(js.lqr(example).K)
    summary, first, ours = timed(lambda: rollouts(example, K, paths), 5)
    (costs, *_), _, theirs = timed(lambda: baselines.numpy_rollouts(example, K, paths, 80, 0), 5)
    np.testing.assert_allclose(summary.cost.mean(), costs.mean(), atol=6 * costs.std() / paths**0.5)
    return row(f"{paths:,} rollouts, summarised", first, ours, "NumPy", theirs, 3)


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


def largest(*shape):
    _, problem = next(plants(*shape))
    plan = js.solve(problem)
    agree(plan.lower_bound, js.evaluate(problem, None, plan, cov=problem.ambiguity.greatest).cost)
    jax.clear_caches()
    return cold(problem)[1:]


def only_rollouts(paths):
    rollouts(js.example(), js.lqr(js.example()).K, paths)


def main():
    given = options(__doc__)
    # The baselines' answers are compared with ours, which says more than this warning does.
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    example = js.example()
    rows = example_rows(example, given.quick)
    rows.append(rollout_row(example, 10**4 if given.quick else 10**6))
    if not given.quick:
        for shape, quadratic, target in (
            ((8, 3, 3, 20), False, 150),
            ((16, 4, 4, 20), False, 700),
            ((8, 3, 3, 20), True, ""),
        ):
            problems = (problem for _, problem in plants(*shape, quadratic=quadratic))
            rows.append(
                against_sdp(f"cold solve, {shape}" + ", quadratic" * quadratic, problems, target)
            )
        seed, short = next(plants(8, 3, 3, 20))
        long = regulation(seed, 8, 3, 3, 200)
        cost, first, ours = cold(long)
        agree(cost, js.solve(long).lower_bound)
        rows.append(row("horizon 200", first, ours, "horizon 20", cold(short)[2], 1 / 25))
        (first, ours), peak = alone(largest, 50, 10, 10, 30)
        figures = {"first call (s)": first, "jsisdp (ms)": 1e3 * ours, "peak (GB)": peak}
        rows.append({"work": "cold solve, (50, 10, 10, 30)", "target": "1.5 GB"} | figures)
        rows[4]["peak (GB)"] = alone(only_rollouts, 10**6)[1]
    report(given.out / "benchmark.json", rows)


if __name__ == "__main__":
    main()
