"""Ten thousand hard problems: is a wrong answer ever called solved, and how many are solved?

Each "riccati" plan is evaluated afresh, its duality gap is checked, and it is compared with "sdp".
A problem counts as feasible if a witness policy meets its bounds, or if either method solves it.
"""

import collections
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
from common import options, report
from random_problems import KINDS, SHAPES, draw

import jsisdp as js

AGREEMENT = 1e-5


def excess(problem, plan):
    """The plan's exact cost, and its largest excess relative to that constraint's values."""
    exact = js.evaluate(problem, None, plan, cov=problem.ambiguity.greatest)
    hard = np.array([constraint.penalty is None for constraint in problem.constraints])
    sizes = np.abs(exact.values).max(axis=0) + 1e-300
    return float(exact.cost), (np.asarray(exact.excess) / sizes)[:, hard].max()


def verdicts(problem, witnessed):
    fast, conic = js.solve(problem), js.solve(problem, method="sdp")
    found = {"problems", js.Status(int(fast.status)).word}
    if witnessed or fast.ok or conic.ok:
        found.add("feasible")
    if js.Status.INFEASIBLE in (fast.status, conic.status) and "feasible" in found:
        found.add("disputed")
    if conic.status not in (js.Status.SOLVED, js.Status.INFEASIBLE):
        found.add("sdp undecided")
    if fast.ok:
        cost, violation = excess(problem, fast)
        apart = max(abs(cost - fast.cost), cost - fast.lower_bound) / cost
        if violation > AGREEMENT or apart > AGREEMENT:
            found.add("wrong")
        if conic.ok and abs(conic.cost - cost) > AGREEMENT * cost:
            found.add("costs differ")
    return found


def tally(shape, seeds):
    jax.config.update("jax_enable_x64", True)
    counts = {kind: collections.Counter() for kind in KINDS}
    for seed in seeds:
        kind = KINDS[seed % len(KINDS)]
        found = verdicts(*draw(seed, shape, kind))
        counts[kind].update(found)
        if found - {"problems", "feasible", "solved", "infeasible"}:
            print(f"seed {seed}, {kind}, {shape}: {sorted(found - {'problems'})}", flush=True)
    return counts


def main():
    given = options(__doc__)
    shapes, total = (SHAPES[:1], 10) if given.quick else (SHAPES, 10_000)
    seeds = [part.tolist() for part in np.array_split(np.arange(total), len(shapes))]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        parts = list(pool.map(tally, shapes, seeds))
    counts = {kind: sum((part[kind] for part in parts), collections.Counter()) for kind in KINDS}
    counts["all"] = everything = sum(counts.values(), collections.Counter())
    always = ["problems", "feasible", "solved", "infeasible", "wrong", "costs differ", "disputed"]
    columns = dict.fromkeys(always + sorted(everything))
    rows = [{"kind": kind} | {key: count[key] for key in columns} for kind, count in counts.items()]
    report(given.out / "stress.json", rows)
    if everything["wrong"] or everything["solved"] < 0.999 * everything["feasible"]:
        raise SystemExit("A wrong answer was called solved, or too few were solved.")


if __name__ == "__main__":
    main()
