"""Closed loops with linear constraints, beside the QP solvers."""

import time

import condensed_qp
import jax
import numpy as np
import plants
from timing import QUICK, alone, timed

import jsisdp as js

PATHS, STEPS = 128, 40
# The paths that a Python loop replays. A peer this many times slower than the best gets one, once.
REPLAYED, HOPELESS = 8, 10
# Relative to the largest input. OSQP is an order of accuracy short of the others, by design.
AGREEMENT = {"js.step": 1e-6, "DAQP": 1e-5, "PIQP": 1e-3, "OSQP": 1e-2}


def stepper(problem):
    controller = js.start(problem, compile=not QUICK)

    def control(x):
        nonlocal controller
        u, controller = js.step(problem, controller, x)
        return np.asarray(u)

    return control


def replay(make, states):
    """The inputs for these paths' states, and a step's mean time. Setting up is not counted."""
    inputs, spent = [], 0.0
    for path in states:
        control, start = make(), time.perf_counter()
        inputs.append([control(x) for x in path])
        spent += time.perf_counter() - start
    return np.array(inputs), spent / (states.shape[0] * states.shape[1])


def step_times(makers, states, rounds):
    """Each solver's time for a step, in its best round.

    The solvers take turns, so that a busy spell on a shared machine favours none of them.
    """
    times = [[replay(make, states)[1] for make in makers.values()] for _ in range(rounds)]
    return dict(zip(makers, np.min(times, axis=0).tolist(), strict=True))


def step_time_on_one_thread(folder, name, states, rounds):
    """For a new process. JAX otherwise hands each call to another thread, and waits for it."""
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    problem = plants.load(folder)[name]
    return step_times({name: lambda: stepper(problem)}, states, 1 + rounds)[name]


def loop_row(folder, name, problem, quick):
    """Each solver is given the states that `js.simulate` visited."""
    paths, rounds = (16, 1) if quick else (PATHS, 7)

    def simulate():
        return jax.block_until_ready(
            js.simulate(problem, None, jax.random.key(0), steps=STEPS, paths=paths)
        )

    runs, first, whole = timed(simulate)
    # The peers have no answer for an infeasible step, so they replay paths that have none.
    solved = np.flatnonzero((np.asarray(runs.status) == js.Status.SOLVED).all(axis=1))
    states, expected = (
        np.asarray(x)[solved[:REPLAYED]] for x in (runs.states[:, :-1], runs.inputs)
    )
    qp = condensed_qp.condensed(condensed_qp.plain_data(problem))
    makers = {peer: lambda by=by: by(qp) for peer, by in condensed_qp.PEERS.items()}
    times, errors, contenders = {}, {}, {}
    for solver, make in (makers | {"js.step": lambda: stepper(problem)}).items():
        inputs, times[solver] = replay(make, states[:1])
        if solver == "js.step" or times[solver] < HOPELESS * min(times.values()):
            inputs, contenders[solver] = replay(make, states)[0], make
        errors[solver] = abs(inputs - expected[: len(inputs)]).max() / abs(expected).max()
    times |= step_times(contenders, states, rounds)
    agreeing = [solver for solver in times if errors[solver] <= AGREEMENT[solver]]
    assert {"js.step", "DAQP"} <= set(agreeing), f"The answers on {name} do not agree: {errors}"
    times["js.simulate"] = whole / (paths * STEPS)
    best = min(times[peer] for peer in condensed_qp.PEERS if peer in agreeing)
    row = {"plant": name} | {f"{solver} (µs)": 1e6 * each for solver, each in times.items()}
    row |= {"step / best": times["js.step"] / best, "best / simulate": best / times["js.simulate"]}
    if not quick:
        one_thread, _ = alone(step_time_on_one_thread, folder, name, states, rounds)
        row["one thread / best"] = one_thread / best
    row |= {"first simulate (s)": first, "failed steps": int(runs.failed_steps)}
    print(row, flush=True)
    return row | {"inaccurate": " ".join(sorted(set(times) - {*agreeing, "js.simulate"}))}


def rows(folder, quick):
    found = []
    for name, problem in list(plants.load(folder).items())[: 1 if quick else None]:
        found.append(loop_row(folder, name, problem, quick))
    figures = [key for key, value in found[0].items() if isinstance(value, float)]
    means = {key: float(np.exp(np.mean(np.log([row[key] for row in found])))) for key in figures}
    return [*found, {"plant": "geometric mean"} | means]
