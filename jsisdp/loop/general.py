"""A step by the general solver, for a controller that is not prepared or whose pivots failed."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, Bool

from ..backend import flow
from ..backend.engine import as_results, on_host, on_numpy, program, xp
from ..backend.linalg import select
from ..backend.part import replaced
from ..backend.snapshot import shapes_of
from ..forms.forms import Start
from ..forms.stationary import under_ceiling, with_S, with_terminal_weight
from ..model.problem import Problem
from ..solvers.arguments import start_of
from ..solvers.methods import METHODS
from ..solvers.options import NEWTON_STEPS, Options
from ..solvers.pipeline import COMPILE_TIME, plan_from
from ..solvers.plan import Plan, Warm
from ..solvers.stopping import Stopping
from .acting import Changes, Rules, Stepped, act, adopts
from .advance import General
from .controller import Controller, Pivots, memory_of, unprepared

# Gives a plan from the problem, the first state's moments, the time, and what to start from.
Planner = Callable[[Problem, Start, Array, Warm, Stopping], Plan]


def general_solver(rules: Rules, options: Options) -> General:
    if METHODS[options.method].traceable:
        return functools.partial(_by_traceable_method, rules)
    by_conic_method = functools.partial(by_planner, rules, planner_for(rules, options))
    return lambda *arguments: as_results(on_host(by_conic_method, *arguments))


@program(static=1, compile_time=COMPILE_TIME)
def _by_traceable_method(rules: Rules, *arguments: Any) -> Stepped:
    return by_planner(rules, planner_for(rules), *arguments)


def planner_for(rules: Rules, conic: Options | None = None) -> Planner:
    """By that conic method, or else by the traceable one that suits the set."""

    def planner(
        problem: Problem, start: Start, time: Array, warm: Warm, stopping: Stopping
    ) -> Plan:
        options = conic or Options.of(problem, stopping)
        if rules.restart == "measured" or options.method != "saddle":
            return plan_from(problem, start, time, warm, options)
        # A predicted start has one covariance, which must cover the whole set. A saddle point does
        # not count on one that large, so the next plan could fail. A plan for the ceiling does.
        covering, warm = under_ceiling(problem), warm._replace(sequence=None)
        plan = plan_from(covering, start, time, warm, options._replace(method="riccati"))
        return replaced(plan, _proved=xp.array(True), lower_bound=xp.full((), -xp.inf, float))

    return planner


def by_planner(
    rules: Rules,
    planner: Planner,
    problem: Problem,
    controller: Controller,
    tried: Pivots | None,
    x: Array,
    stopping: Stopping,
) -> Stepped:
    """Plan afresh, and act. `tried` is where this step's pivots ended, if there were any."""
    problem, time = with_terminal_weight(problem), controller.time
    changes: Changes = {"time": time + 1}
    if not _suits(controller._last_plan, problem):
        changes.update(_preparation=None, _pivots=None)
        controller = _restarted(problem, controller, x)
    # A predicted start never sees x, so under `vmap` one plan serves every path.
    measured = start_of(problem, x, memory_of(controller))
    start = measured if rules.restart == "measured" else controller.expected
    request = problem, start, time, _warm_start(controller), stopping
    if (pivots := controller._pivots) is None:
        new = planner(*request)
    else:
        new, controller = _with_skipped_plan(rules, planner, request, controller)
        changes["_pivots"] = _unanswered(controller, tried or pivots)
    u, acted = act(rules, problem, controller, new, measured.mean)
    return u, changes | acted


def _suits(last: Plan, problem: Problem) -> bool:
    """A problem with other constraints or another horizon has no use for the plan in use."""
    same_state = problem.remembers_input == (last.last_input is not None)
    same_rows = (problem.horizon, problem.names) == (len(last.gains), last.names)
    same_set = problem.ambiguity.has_greatest == (last._proved is None)
    return same_state and same_rows and same_set and last.worst_case.shape[-1] == problem.system.q


def _restarted(problem: Problem, controller: Controller, x: Array) -> Controller:
    memory, expected = memory_of(controller), controller.expected
    if len(expected.mean) != problem.state_size:
        expected = start_of(problem, x, memory)
    fresh = unprepared(problem, expected, memory, controller.time, None)
    return replaced(fresh, stopped=controller.stopped)


def _warm_start(controller: Controller) -> Warm:
    """From the last step's plan if it was solved, moved on by one step."""
    last, pivots = controller._last_plan, controller._pivots
    usable = last.ok & (controller.age == 1)
    warm = jax.tree.map(lambda x: xp.where(usable, x, 0), Warm.of(last))
    if controller._preparation and pivots:
        table = controller._preparation.prepared.table_of(pivots.working)
        warm = warm._replace(multipliers=xp.where(pivots.answered, table, warm.multipliers))
    return jax.tree.map(lambda x: xp.concatenate([x[1:], x[-1:]]), warm)


def _unanswered(controller: Controller, pivots: Pivots) -> Pivots:
    """What the prepared solver carries past a step that it did not take."""
    assert controller._preparation is not None
    sound = xp.isfinite(pivots.working.multipliers.sum())
    working = select(sound, pivots.working, controller._preparation.prepared.empty_working_set())
    return pivots._replace(working=working, answered=xp.array(False))


def _with_skipped_plan(
    rules: Rules, planner: Planner, request: tuple, controller: Controller
) -> tuple[Plan, Controller]:
    """The new plan. If it fails, the one that the last step's pivots skipped is made, to go on."""
    (problem, _, time, warm, stopping), pivots = request, controller._pivots
    assert controller._preparation and controller._last_problem and pivots
    # The pivots answer only for the prepared matrices, and so for the prepared terminal weight.
    last_problem = with_S(controller._last_problem.tree, controller._preparation.prepared.S)
    unhurried = stopping._replace(budget=xp.maximum(stopping.budget, NEWTON_STEPS))
    skipped = last_problem, pivots.start, time - 1, jax.tree.map(xp.zeros_like, warm), unhurried

    def is_needed(new: Plan) -> Bool[Array, ""]:
        return pivots.answered & ~adopts(new, controller.age < problem.horizon, rules.on_infeasible)

    new, in_use = _one_or_two_plans(planner, request, skipped, is_needed, controller._last_plan)
    # Otherwise `_last_plan` is out of date, and must not seem fit to continue.
    age = xp.where(pivots.answered & ~is_needed(new), problem.horizon, controller.age)
    return new, replaced(controller, age=age, _last_plan=in_use)


def _one_or_two_plans(
    planner: Planner,
    first: tuple,
    second: tuple,
    wants_second: Callable[[Plan], Array],
    otherwise: Plan,
) -> tuple[Plan, Plan]:
    """The plan for each request, or `otherwise` in place of the second if it is not wanted."""
    if on_numpy() or shapes_of(first) != shapes_of(second):
        plan = planner(*first)
        return plan, flow.cond(wants_second(plan), lambda: planner(*second), lambda: otherwise)

    # As two passes of one loop, the solver is compiled once.
    def one_pass(wanted: Array, is_first: Array) -> tuple[Array, Plan]:
        request = select(is_first, first, second)
        plan = flow.cond(wanted, lambda: planner(*request), lambda: otherwise)
        return wants_second(plan), plan

    both = flow.scan(one_pass, xp.array(True), xp.array([True, False]))[1]
    return jax.tree.map(lambda x: x[0], both), jax.tree.map(lambda x: x[1], both)
