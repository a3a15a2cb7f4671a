"""Single solves and the paper's example, each beside the fastest peer for it, and beside CVXPY."""

import itertools

import baselines
import condensed_qp
import jax
import numpy as np
from random_problems import regulation
from timing import agree, alone, cold, row, timed

import jsisdp as js


def random_plants(*shape, quadratic=False):
    """The feasible random plants with at least six active constraints, in order of seed."""
    for seed in itertools.count():
        problem = regulation(seed, *shape, quadratic)
        plan = js.solve(problem)
        if plan.ok and (abs(plan.multipliers) > 1e-6).sum() >= 6:
            yield seed, problem


def against_sdp(work, problems, count=2):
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
    return row(work, ours[0][1], mean, "the SDP", float(np.mean(theirs)))


def example_rows(example, quick):
    # A call this short varies with the cores that its threads land on, so it is measured in rounds.
    problems = [example] * (1 if quick else 7)
    rows = [against_sdp("cold solve, the example", problems, len(problems))]
    _, first, ours = cold(example)
    cost, _, theirs = timed(lambda: js.solve(example, method="sdp").cost.block_until_ready())
    agree(js.solve(example).cost, cost)
    rows.append(row("the same", "", ours, '"sdp"', theirs))

    jitted, sdp = jax.jit(js.solve), rows[0]["its (ms)"] / 1e3
    _, first, ours = timed(lambda: jitted(example).cost.block_until_ready())
    rows.append(row("the same, under the user's jit", first, ours, "the SDP", sdp))

    starts = np.asarray(example.x0) * np.random.default_rng(0).uniform(0.97, 1.03, (256, 2))
    batch = jax.jit(jax.vmap(lambda x0: js.solve(example, x0).cost))
    _, first, ours = timed(lambda: batch(starts).block_until_ready())
    rows.append(row("the same, one of 256 under vmap", first, ours / 256, "the SDP", sdp))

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
    return [
        *rows,
        row("closed loop, a step", first, ours / paths / 80, "the paper's LMIs", min(times)),
    ]


def rollouts(example, K, paths):
    summary = js.rollout_summary(example, None, jax.random.key(0), K, steps=80, paths=paths)
    return jax.block_until_ready(summary)


def rollout_row(example, paths):
    K = np.asarray(js.lqr(example).K)
    summary, first, ours = timed(lambda: rollouts(example, K, paths), 5)
    (costs, *_), _, theirs = timed(lambda: baselines.numpy_rollouts(example, K, paths, 80, 0), 5)
    np.testing.assert_allclose(summary.cost.mean(), costs.mean(), atol=6 * costs.std() / paths**0.5)
    return row(f"{paths:,} rollouts, summarised", first, ours, "NumPy", theirs)


def against_daqp(work, problem):
    """From the problem's numbers to its first input: a Riccati pass in NumPy, and then DAQP."""
    data, x0 = condensed_qp.plain_data(problem), np.asarray(problem.x0)
    u, _, theirs = timed(lambda: condensed_qp.by_daqp(condensed_qp.condensed(data))(x0))
    jax.clear_caches()
    _, first, ours = cold(problem)
    np.testing.assert_allclose(js.solve(problem).u0, u, atol=1e-5 * abs(u).max())
    return row(work, first, ours, "Riccati and DAQP", theirs)


def solve_one(*shape):
    next(random_plants(*shape))


def only_rollouts(paths):
    rollouts(js.example(), js.lqr(js.example()).K, paths)


def rows(quick):
    example = js.example()
    found = [*example_rows(example, quick), rollout_row(example, 10**4 if quick else 10**6)]
    if quick:
        return found
    found[-1]["peak (GB)"] = alone(only_rollouts, 10**6)[1]
    for shape in ((8, 3, 3, 20), (16, 4, 4, 20)):
        found.append(against_daqp(f"cold solve, {shape}", next(random_plants(*shape))[1]))
    seed, _ = next(random_plants(8, 3, 3, 20))
    found.append(against_daqp("cold solve, (8, 3, 3, 200)", regulation(seed, 8, 3, 3, 200)))
    found.append(
        against_daqp("cold solve, (50, 10, 10, 30)", next(random_plants(50, 10, 10, 30))[1])
    )
    found[-1]["peak (GB)"] = alone(solve_one, 50, 10, 10, 30)[1]
    problems = (problem for _, problem in random_plants(8, 3, 3, 20, quadratic=True))
    return [*found, against_sdp("cold solve, (8, 3, 3, 20), quadratic", problems)]
