"""One step of the receding horizon: the filter, the pivots, and if need be the general solver.

`step`, `simulate` and traced code all come this way. Between its programs it does no arithmetic, so
from Python a step calls only those that it needs.
"""

import functools
from collections.abc import Callable

from jaxtyping import Array, Float

from ..backend import flow
from ..backend.derivatives import is_differentiated, stop_gradient
from ..backend.engine import program, xp
from ..backend.kernel import kernel
from ..backend.part import replaced
from ..backend.snapshot import Snapshot
from ..model.changes import Aims, vectors_vary
from ..model.problem import Problem
from ..solvers.stopping import Stopping
from .acting import Changes, Stepped, answer
from .controller import Controller, Current, Pivots, memory_of
from .kalman import Belief, filtered
from .offset_free import Retargeting, retargeting, under_load

# A step by the general solver, from the problem, the controller, any failed pivots, and the state.
General = Callable[[Problem, Controller, Pivots | None, Array, Stopping], Stepped]


def observe(
    problem: Problem,
    controller: Controller,
    y: Array,
    aims: Aims | None,
    targets: Retargeting | None = None,
) -> tuple[Controller, Float[Array, " d"], Aims | None]:
    """The controller after the measurement `y`, the state to plan from, and what to aim for."""
    if controller._observer is None:
        return controller, y, aims
    unused = dict.fromkeys(("_last_plan", "_preparation", "_pivots", "_last_problem"))
    belief, x, aims = _observed(problem, replaced(controller, **unused), y, aims, targets)
    return replaced(controller, _belief=belief), x, aims


@program()
def _observed(
    problem: Problem,
    controller: Controller,
    y: Array,
    aims: Aims | None,
    targets: Retargeting | None,
) -> tuple[Belief, Array, Aims | None]:
    observer, time, d = controller._observer, controller.time, problem.system.d
    assert observer is not None
    belief = kernel(filtered)(problem, observer, controller._belief, y, time, memory_of(controller))
    if observer.disturbance:
        targets = retargeting(problem, observer) if targets is None else targets
        aims = under_load(problem, targets, aims or Aims.of(problem), belief.mean[d:])
    return belief, belief.mean[:d], aims


def advance(
    restart: str,
    general: General | None,
    problem: Problem,
    controller: Controller,
    x: Float[Array, " d"],
    stopping: Stopping,
    *,
    pivoting: bool = True,
    as_prepared: bool = False,
) -> tuple[Float[Array, " m"], Controller]:
    """The input for the state `x`, and the next controller.

    With no `general` solver, a step that the pivots do not answer is void, and says `STOPPED`.
    `as_prepared` vouches that the problem is the very one that was prepared.
    """
    if controller._preparation is None or not pivoting:
        assert general is not None
        u, changes = general(problem, controller, None, x, stopping)
        return u, replaced(controller, **changes)
    unused = dict.fromkeys(("_last_plan", "_last_problem", "_observer", "_belief"))
    planless = replaced(controller, **unused)
    u, changes, shared = _by_pivots(restart, as_prepared, problem, planless, x, stopping)
    if general is not None:
        same = {name: getattr(controller, name) for name in ("_last_plan", "stopped")}
        answered, tried = (u, changes | same | {"time": shared["time"]}), changes["_pivots"]
        u, changes = flow.usually(
            tried.answered,
            lambda: answered,
            lambda: general(problem, controller, tried, x, stopping),
        )
    return u, replaced(controller, **changes | shared)


@program(static=2, compile_time=2.5)
def _by_pivots(
    restart: str,
    as_prepared: bool,
    problem: Problem,
    controller: Controller,
    x: Array,
    stopping: Stopping,
) -> tuple[Float[Array, " m"], Changes, Changes]:
    """The last changes do not depend on the state, so the members of a `vmap` share them."""
    data: tuple[Problem, Controller, Array] = stop_gradient((problem, controller, x))
    shared: Changes = {"time": controller.time + 1}
    if as_prepared:
        u, changes = _answer(restart, None, *data, stopping)
    else:
        shared["_last_problem"] = snapshot = Snapshot.of(data[0])
        u, changes = kernel(functools.partial(_answer, restart))(snapshot, *data, stopping)
    # The pivots have no derivative, so under `grad` they decline.
    pivots = changes["_pivots"]
    answered = pivots.answered & ~is_differentiated(problem, controller, x)
    return u, changes | {"_pivots": pivots._replace(answered=answered)}, shared


def _answer(
    restart: str,
    snapshot: Snapshot[Problem] | None,
    problem: Problem,
    controller: Controller,
    x: Array,
    stopping: Stopping,
) -> Stepped:
    """With no `snapshot` of the problem, it is the prepared one."""
    assert controller._preparation is not None
    prepared, known, _ = controller._preparation
    afresh = functools.partial(kernel(Current.at), prepared, problem, controller.time)
    reshaped = snapshot and snapshot.shapes != prepared.source.shapes
    if reshaped and not prepared.has_shapes_of(problem):
        window, limits = known.tree
        current = Current(window._replace(riccati_error=xp.array(xp.inf)), limits)
    elif vectors_vary(problem):
        current = afresh()
    else:
        is_known = snapshot is None or snapshot.equals(prepared.source)
        current = flow.cond(is_known, lambda: known.tree, afresh)
    arguments = prepared.matrices, current, replaced(controller, _preparation=None), x, stopping
    return kernel(functools.partial(answer, restart))(*arguments)
