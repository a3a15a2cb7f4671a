"""Closed loops for the stress run: does the kept factorisation ever change an answer?

Every step of `js.step` is compared with a solve from nothing, by the Newton and interior-point
phases, which share no factorisation with it.
"""

import collections

import equinox as eqx
import jax
import numpy as np
from random_problems import KINDS, draw

import jsisdp as js

# Of the inputs' size along the loop. A solver is allowed `tol` in the cost, and so more here.
AGREEMENT = 1e-4
STEPS = 100


def loosened(constraint, factor):
    """With its bounds further apart, so that a noisy loop is feasible at most steps, and binds."""
    if constraint.lower is None:
        return eqx.tree_at(lambda c: c.upper, constraint, constraint.upper * factor)
    bounds = np.stack([constraint.lower, constraint.upper])
    size = np.where(np.isfinite(bounds), abs(bounds), 0).max() * (factor - 1)
    return eqx.tree_at(
        lambda c: (c.lower, c.upper), constraint, (constraint.lower - size, constraint.upper + size)
    )


def loop_problem(seed, shape, rng):
    """Its bounds and references change with time."""
    problem = draw(seed, shape, KINDS[seed % len(KINDS)]).problem
    problem = eqx.tree_at(lambda p: (p.system.A, p.x0_cov), problem, (problem.system.A[0], None))
    factor = rng.choice([1.0, 1.2, 2.0])
    return problem.replace(constraints=[loosened(each, factor) for each in problem.constraints])


def loop(seed, shape, steps):
    """What happened at each step of one loop."""
    rng = np.random.default_rng(seed)
    problem = loop_problem(seed, shape, rng)
    system, root = jax.device_get(problem.system), js.Gaussian(problem.ambiguity.nominal)
    noise = np.asarray(root(jax.random.key(seed), (steps, system.q)))
    x0 = np.asarray(problem.x0)
    controller, x, size = js.start(problem), x0, 0.0
    for t, w in enumerate(noise):
        plan = js.solve(problem, x, u_prev=controller.u_prev, time=t, max_iterations=150)
        u, controller = js.step(problem, controller, x)
        u, size = np.asarray(u), np.maximum(size, abs(np.asarray(plan.feedforward)).max(axis=0))
        yield from verdicts(plan, controller, u, size)
        x = system.A @ x + system.B @ u + system.c + w @ (system.C @ x + system.D @ u + system.E)
        if not controller.ok or t % 10 == 9:  # a jump, which upsets the working set
            x = x0 * rng.uniform(-0.5, 1, size=len(x))


def verdicts(plan, controller, u, size):
    yield "steps"
    yield "solved" if controller.ok else "not solved"
    if controller._pivots.answered:
        yield "by pivots"
    if plan.ok and controller.ok:
        if (abs(u - plan.u0) > AGREEMENT * size).any():
            yield "inputs differ"
    elif plan.ok:
        yield "only the cold solve solved"
    elif controller.ok:
        yield "disputed" if plan.status == js.Status.INFEASIBLE else "only the loop solved"


def tally(shape, seeds, steps=STEPS):
    jax.config.update("jax_enable_x64", True)
    counts = collections.defaultdict(collections.Counter)
    for seed in seeds:
        found = collections.Counter(loop(seed, shape, steps))
        counts[KINDS[seed % len(KINDS)]].update(found)
        if odd := found.keys() - {"steps", "solved", "not solved", "by pivots"}:
            print(f"loop {seed}, {shape}: { ({key: found[key] for key in odd}) }", flush=True)
    return counts
