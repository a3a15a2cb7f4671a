"""From a solve, whatever its outcome, to the input to apply and what changes in the controller."""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float

from ..backend.codes import code
from ..backend.engine import xp
from ..backend.linalg import mv, select
from ..forms.forms import Start
from ..model.memory import remembered
from ..model.problem import Problem
from ..solvers.condensed.prepared import attempt, predicted
from ..solvers.condensed.qp import Matrices
from ..solvers.plan import Plan, whole_state
from ..solvers.stopping import Stopping
from ..status import Status, one_of
from .controller import Controller, Current, Pivots, memory_fields, memory_of
from .limits import limits_at, project

# A solve that ends so has failed, but still gives a policy: the least-violating, or its last.
_FAILED_WITH_A_POLICY = (
    Status.INFEASIBLE,
    Status.INACCURATE,
    Status.ITERATION_LIMIT,
    Status.SINGULAR,
)
_RESTARTS, _AFTER_FAILURE = ("measured", "predicted"), ("soften", "continue", "stop")


class Rules(NamedTuple):
    """Where each plan starts, and what follows a failed solve. See `simulate`."""

    restart: str
    on_infeasible: str


def checked_rules(restart: Any, on_infeasible: Any) -> Rules:
    return Rules(
        one_of("restart", restart, _RESTARTS),
        one_of("on_infeasible", on_infeasible, _AFTER_FAILURE),
    )


# The fields of a controller that a step changes, by name.
Changes = dict[str, Any]
Stepped = tuple[Float[Array, " m"], Changes]


def answer(
    restart: str,
    matrices: Matrices,
    current: Current,
    controller: Controller,
    x: Float[Array, " d"],
    stopping: Stopping,
) -> Stepped:
    """Try the prepared solver. Unless it has answered, only the `_pivots` mean anything.

    A measured loop that nobody asks for the `expected` moments may leave them out.
    """
    assert controller._pivots is not None
    (window, limits), s, memory = current, len(matrices.from_state), memory_of(controller)
    state, measured = xp.concatenate([x, memory])[:s], restart == "measured"
    start = Start(state, xp.zeros((s, s))) if measured else controller.expected
    cov = None if measured else start.cov
    found = attempt(matrices, window, controller._pivots.working, start.mean, cov, stopping)
    if measured:
        u = project(limits, xp.where(found.accepted, found.u0, 0), controller.u_prev)
    else:
        u = found.u0 + mv(window.first.gains, state - start.mean)
    answered = found.accepted & ~controller.stopped & xp.isfinite(u.sum())
    return u, {
        "_pivots": Pivots(found.working, answered, start),
        "status": xp.where(answered, code(Status.SOLVED), code(Status.STOPPED)),
        "age": answered.astype(int),
        "expected": controller.expected and predicted(window.first, start.mean, cov, found.u0),
        **memory_fields(remembered(memory, u), len(u)),
    }


def adopts(new: Plan, can_continue: Bool[Array, ""], on_infeasible: str) -> Bool[Array, ""]:
    """Whether the new plan replaces the one in use, which may be solved and have steps left."""
    usable = xp.isin(new.status, xp.array([int(status) for status in _FAILED_WITH_A_POLICY]))
    usable = usable & xp.isfinite(new.feedforward.sum() + new.gains.sum() + new.cov.sum())
    # With no solved policy left to continue, the failed one is the only one there is.
    return new.ok | (usable & ((on_infeasible != "continue") | ~can_continue))


def act(
    rules: Rules, problem: Problem, controller: Controller, new: Plan, x: Float[Array, " s"]
) -> Stepped:
    """Follow the new plan or the last. `x` includes past inputs, if the plans' state does."""
    N, last = problem.horizon, controller._last_plan
    adopt = adopts(new, last.ok & (controller.age < N), rules.on_infeasible)
    plan, age = select(adopt, (new, xp.zeros_like(controller.age)), (last, controller.age))
    gains, mean, cov = whole_state(plan)
    now, following = xp.minimum(age, N - 1), xp.minimum(age + 1, N)
    u = plan.feedforward[now] + mv(gains[now], x - mean[now])

    finite = xp.isfinite(x).all() & xp.isfinite(u).all()
    status = xp.where(finite, new.status, code(Status.INVALID_INPUT))
    status = xp.where(controller.stopped, code(Status.STOPPED), status)
    stopped = controller.stopped | ((status != Status.SOLVED) & (rules.on_infeasible == "stop"))
    u = xp.where(stopped, 0, xp.where(finite, u, plan.feedforward[now]))
    # A predicted plan counts on its feedback being applied whole, so it is never clipped.
    if rules.restart == "measured":
        u = project(limits_at(problem, controller.time), u, controller.u_prev)

    expected = controller.expected
    if expected is not None:
        expected = select(age < N, Start(mean[following], cov[following]), expected)
    return u, {
        "status": status,
        "age": age + 1,
        "expected": expected,
        "stopped": stopped,
        "_last_plan": plan,
        **memory_fields(remembered(memory_of(controller), u), len(u)),
    }
