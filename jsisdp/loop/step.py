"""`start` and `step`: the receding horizon for users with a loop of their own."""

import math
from typing import Any, Unpack

import jax
import numpy as np
from jaxtyping import Array, Float

from ..backend.compiler import tracing
from ..backend.engine import foreseeing, never_compiling, program
from ..backend.part import replaced
from ..backend.snapshot import Snapshot, shapes_of
from ..model.arrays import shaped
from ..model.changes import Aims, with_aims, without_start
from ..model.observer import Observer, checked_observer
from ..model.problem import Problem, require_problem
from ..solvers.arguments import checked_memory, checked_start, checked_vector
from ..solvers.condensed.prepared import can_prepare, same_matrices
from ..solvers.condensed.qp import row_count
from ..solvers.methods import DEFAULTS, METHODS, checked_options
from ..solvers.options import Options, Settings
from ..solvers.stopping import Stopping
from ..status import InputError
from .acting import Rules, checked_rules
from .advance import advance, observe
from .controller import Controller, prepared_for, unprepared
from .general import general_solver

# `vmap` gives each controller of a batch its own Hessian, so a traced start prepares only one that
# is small: half a megabyte.
_MOST_TRACED_ROWS = 256


def start(
    problem: Problem,
    x0: Any = None,
    *,
    x0_cov: Any = None,
    u_prev: Any = None,
    time: Any = 0,
    observer: Observer | None = None,
    compile: bool | None = None,
) -> Controller:
    """A controller that has made no plan yet. The other arguments are as for `solve`.

    It does the work that does not depend on the state, so that each `step` is quick.

    Args:
        observer: `step` then takes measurements, and `x0` and `x0_cov` are what is known at first.
        compile: `True` compiles the steps now, so that none ever waits for the compiler, and
            `False` never compiles them. By default they are compiled once that would pay.
    """
    expected, time = checked_start(problem, x0, x0_cov, u_prev, time)
    observer = problem.observer if observer is None else checked_observer(observer, problem.system)
    if not isinstance(compile, bool | np.bool_ | None):
        raise InputError(f"compile is {compile!r}. Give True, False or None.")
    memory, problem = checked_memory(problem, u_prev), without_start(problem)
    traced = tracing(problem, expected, time, observer)
    with never_compiling(compile is not None):
        controller = unprepared(problem, expected, memory, time, observer)
        if can_prepare(problem) and not (traced and row_count(problem) > _MOST_TRACED_ROWS):
            controller = prepared_for(problem, controller)
    controller = replaced(controller, _may_compile=compile is None)
    if compile and not traced:
        _compile_steps(problem, controller)
    return controller


def _compile_steps(problem: Problem, controller: Controller) -> None:
    """Take one step that no pivot can answer, so that it meets every program."""
    observer = controller._observer
    x = np.full(problem.system.d if observer is None else len(observer.H), np.nan)
    stopped = replaced(controller, stopped=np.True_)
    options, rules = checked_options(problem, {}), Rules("measured", "soften")
    with foreseeing(math.inf if METHODS[options.method].traceable else 0):
        jax.block_until_ready(_step(rules, options, False, problem, stopped, x, None))


def step(
    problem: Problem,
    controller: Controller,
    x: Any,
    *,
    restart: str = "measured",
    on_infeasible: str = "soften",
    x_ref: Any = None,
    u_ref: Any = None,
    **options: Unpack[Settings],
) -> tuple[Float[Array, " m"], Controller]:
    """The input for the measured state `x`, which is always finite, and the next controller.

    With measured restarts, the input is within the hard input and rate limits, whatever the status.
    With an observer, `x` is the measurement, in which NaN marks what is missing. `x_ref` and
    `u_ref` stand for the problem's own at this step. `restart` and `on_infeasible` are as for
    `simulate`, and `options` as for `solve`.
    """
    require_problem(problem)
    if not isinstance(controller, Controller):
        raise InputError("controller: give the result of jsisdp.start, or of the last step.")
    rules, settings = checked_rules(restart, on_infeasible), checked_options(problem, options)
    aims = None if x_ref is None and u_ref is None else _checked_aims(problem, x_ref, u_ref)
    if (observer := controller._observer) is None:
        x = checked_vector("x", x, problem.system.B.shape[-2])
    else:
        x = checked_vector("x (the measurement)", x, observer.H.shape[-2])
    _require_same_plant(problem, controller)
    arguments = without_start(problem), controller, x, aims
    if METHODS[settings.method].traceable and tracing(arguments, options):
        return _traced_step(rules, settings.stopping, *arguments)
    with never_compiling(settings.verbose or not controller._may_compile):
        return _step(rules, settings, False, *arguments)


@program(static=1)
def _traced_step(rules: Rules, stopping: Stopping, problem: Problem, *rest: Any) -> Any:
    """As one program, it is traced once however often `vmap` or `grad` calls it."""
    return _step(rules, Options.of(problem, stopping), True, problem, *rest)


def _step(
    rules: Rules,
    options: Options,
    traced: bool,
    problem: Problem,
    controller: Controller,
    y: Any,
    aims: Aims | None,
) -> tuple[Float[Array, " m"], Controller]:
    controller, x, aims = observe(problem, controller, y, aims)
    problem = with_aims(problem, aims)
    pivoting = METHODS[options.method].traceable and not options.verbose
    # A traced controller keeps its shapes, as a loop needs. So nothing is prepared again.
    if traced and controller._preparation and controller._last_problem:
        pivoting = pivoting and controller._last_problem.shapes == shapes_of(problem)
    elif pivoting and not traced and _is_worth_preparing(problem, controller):
        controller = prepared_for(problem, controller)
    general, preparation = general_solver(rules, options), controller._preparation
    stopping = preparation.stopping if preparation and options is DEFAULTS else options.stopping
    return advance(rules.restart, general, problem, controller, x, stopping, pivoting=pivoting)


def _checked_aims(problem: Problem, x_ref: Any, u_ref: Any) -> Aims:
    def checked(field: str, value: Any, own: Array) -> Any:
        return own if value is None else shaped(field, value, own.shape[-1:])

    own = Aims.of(problem)
    return Aims(checked("x_ref", x_ref, own.x_ref), checked("u_ref", u_ref, own.u_ref), own.c)


def _require_same_plant(problem: Problem, controller: Controller) -> None:
    d, m = problem.system.B.shape[-2:]
    if controller._last_plan.gains.shape[1:] != (m, d):
        raise InputError(
            "controller: it is for a plant of another size, or is a batch. Call jsisdp.start for "
            "this problem, and map over a batch with jax.vmap."
        )
    earlier = 0 if controller._earlier is None else len(controller._earlier)
    if max(problem.delay - 1, 0) * m != earlier:
        raise InputError("controller: it is for another delay. Call jsisdp.start for this problem.")


def _is_worth_preparing(problem: Problem, controller: Controller) -> bool:
    """Other matrices are prepared once they have been seen twice in a row. If they change at every
    step, as in adaptive control, the general solver is quicker than preparing.
    """
    if not (controller._preparation and controller._pivots):
        return can_prepare(problem)
    if np.asarray(controller._pivots.answered):
        return False
    repeats = _repeats(controller._preparation.prepared.source, controller._last_problem, problem)
    return bool(np.asarray(repeats)) and can_prepare(problem)


@program(compile_time=0.2)
def _repeats(prepared: Snapshot[Problem], last: Snapshot[Problem], problem: Problem) -> Array:
    return same_matrices(last.tree, problem) & ~same_matrices(prepared.tree, problem)
