"""The methods by name. A new one is a function from a `Task` to a `Solution`, and a row here."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..checks import count, is_traced, random_key, scalar
from ..model.ambiguity import Ambiguity, has_vertices
from ..model.problem import Problem
from ..status import InputError, one_of
from . import riccati
from .options import Options
from .saddle import solver as saddle
from .solution import Solution
from .task import Run, Task


class Method(NamedTuple):
    run: Run
    covers: Callable[[Ambiguity], bool]  # the sets for which it is right
    traceable: bool  # whether it is pure JAX, and so is compiled
    settings: tuple[str, ...] = ()  # those of `_OPTIONAL` that it uses


def _conic(task: Task) -> Solution:
    from .sdp.method import run  # imports CVXPY, which the other methods never need

    return run(task)


# "auto" takes the first that covers the set.
METHODS = {
    "riccati": Method(riccati.run, lambda s: s.has_greatest, True),
    "sdp": Method(_conic, has_vertices, False, ("solver",)),
    "saddle": Method(saddle.run, lambda _: True, True),
    "exchange": Method(_conic, lambda _: True, False, ("solver", "stop")),
    "targeted": Method(_conic, lambda _: True, False, ("solver", "stop", "tuple_size", "search")),
}
_OPTIONAL = ("solver", "stop", "tuple_size", "search")
_MOST_ITERATIONS = 10**6
DEFAULTS = Options("riccati", np.float64(Options().tol))


def settled(options: Options, problem: Problem) -> Options:
    """These options, checked, with the method and the defaults chosen."""
    name = _chosen(options, problem.ambiguity)
    for setting in _OPTIONAL:
        if getattr(options, setting) is not None and setting not in METHODS[name].settings:
            users = [repr(other) for other, method in METHODS.items() if setting in method.settings]
            raise InputError(
                f"{setting}: method {name!r} has no use for it. Drop it, or use "
                f"method={' or '.join(users)}."
            )
    budget, key, tol = options.max_iterations, options.key, options.tol
    if budget is not None and not is_traced(budget):
        budget = count("max_iterations", budget, most=_MOST_ITERATIONS)
    if not (isinstance(tol, float) and 0 < tol < 1):
        tol = scalar("tol", tol, above=0, below=1)
    if not METHODS[name].traceable:
        key = jax.random.key(0) if key is None else random_key("key", key)
    tol = tol if isinstance(tol, jax.Array) else np.float64(tol)
    return options._replace(method=name, tol=tol, max_iterations=budget, key=key)


def checked_options(problem: Problem, given: Mapping[str, Any]) -> Options:
    """Settled `Options`, from keywords."""
    if not given and problem.ambiguity.has_greatest:
        return DEFAULTS  # checking would be a tenth of a step
    known = Options._fields
    return settled(Options(**{one_of("option", k, known): v for k, v in given.items()}), problem)


def _chosen(options: Options, ambiguity: Ambiguity) -> str:
    name = one_of("method", options.method, ("auto", *METHODS))
    if name != "auto" and METHODS[name].covers(ambiguity):
        return name
    # Naming a conic solver, or a search's budget, asks for a method that has one.
    asked = {"solver"} if options.solver is not None else set()
    asked |= {"stop"} if options.stop is not None and not has_vertices(ambiguity) else set()
    right = next(
        other
        for other, method in METHODS.items()
        if asked <= set(method.settings) and method.covers(ambiguity)
    )
    if name != "auto":
        raise InputError(
            f"method: {name!r} cannot cover a {type(ambiguity).__name__} set, which has no "
            f"greatest member. Use {right!r}."
        )
    return right
