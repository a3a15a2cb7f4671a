"""The time to a first answer, each in a new process that has only built its problem."""

import time

import jax
import numpy as np
import plants
from chance_socp import two_masses
from timing import alone

import jsisdp as js


def solve(problem):
    return js.Status(int(js.solve(problem).status)).word


def step(problem):
    return js.Status(int(js.step(problem, js.start(problem), problem.x0)[1].status)).word


def prove(problem):
    return "holds" if js.guarantee(js.with_terminal(problem)).holds else "fails"


def ball():
    return js.example("regimes").replace(ambiguity=js.Frobenius(np.eye(3), 1))


WORK = {
    "js.solve, linear": (solve, plants.cart_pole),
    "js.solve, quadratic": (solve, js.example),
    "js.solve, chance": (solve, two_masses),
    "js.solve, ball": (solve, ball),
    "js.solve, infeasible": (solve, lambda: plants.cart_pole().replace(x0=[1.9, 0, 3, 0])),
    "js.start and js.step": (step, plants.cart_pole),
    "js.with_terminal and js.guarantee": (prove, js.example),
}


def first_call(name):
    """The package loads each part on its first use, which is timed apart."""
    work, make = WORK[name]
    problem, start = jax.block_until_ready(make()), time.perf_counter()
    for used in name.replace(",", "").split():
        getattr(js, used.removeprefix("js."), None)
    loaded = time.perf_counter()
    outcome = work(problem)
    return outcome, time.perf_counter() - loaded, loaded - start


def rows(quick):
    found = []
    for name in list(WORK)[: 1 if quick else None]:
        outcomes, *times = zip(
            *(alone(first_call, name)[0] for _ in range(1 if quick else 3)), strict=True
        )
        call, imports = 1e3 * np.median(times, axis=1)
        found.append(
            {"work": name, "outcome": outcomes[0], "call (ms)": call, "imports (ms)": imports}
        )
    return found
