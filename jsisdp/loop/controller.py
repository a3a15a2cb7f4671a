"""What a controller carries from one step to the next."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float, Int

from ..backend import flow
from ..backend.codes import code
from ..backend.engine import never_compiling, program, xp
from ..backend.part import Part, replaced
from ..backend.snapshot import Snapshot
from ..forms.forms import Start
from ..model.memory import Memory
from ..model.observer import Observer
from ..model.problem import Problem
from ..solvers.condensed.pivots import WorkingSet
from ..solvers.condensed.prepared import Prepared, Window, prepare, window_at
from ..solvers.methods import DEFAULTS, checked_options
from ..solvers.pipeline import COMPILE_TIME, plan_from
from ..solvers.plan import Plan, blank_plan
from ..solvers.stopping import Stopping
from ..status import HasStatus, Status
from .kalman import Belief, prior
from .limits import Limits, limits_at


class Current(NamedTuple):
    """The prepared vectors of one problem, at one time."""

    window: Window
    limits: Limits

    @staticmethod
    def at(prepared: Prepared, problem: Problem, time: Array) -> "Current":
        return Current(window_at(prepared, problem, time), limits_at(problem, time))


class Preparation(NamedTuple):
    """The work that no state changes."""

    prepared: Prepared
    current: Snapshot[Current]  # of the problem that was prepared, at the time when it was
    stopping: Stopping  # the default, which is then on the device and need not be sent at each step


class Pivots(NamedTuple):
    """What the prepared solver carries. It finds only the first input, and makes no plan."""

    working: WorkingSet
    answered: Bool[Array, ""]  # whether it took the last step
    start: Start  # from which that step's plan can be made, if it is ever needed


class Controller(HasStatus, Part):
    """What the controller carries from one step to the next.

    `status` is that of the latest solve. `plan` is the plan in use, made `age` steps ago.
    """

    status: Int[Array, ""]
    age: Int[Array, ""]
    time: Int[Array, ""]
    u_prev: Float[Array, " m"]
    expected: Start  # the moments that the plan in use predicts for this step
    stopped: Bool[Array, ""]
    # The general solver's, and so out of date if the prepared solver has answered since.
    _last_plan: Plan = dataclasses.field(repr=False)
    # Under a delay, the inputs before `u_prev`, the latest first.
    _earlier: Float[Array, " earlier"] | None = dataclasses.field(default=None, repr=False)
    _observer: Observer | None = dataclasses.field(default=None, repr=False)
    _belief: Belief | None = dataclasses.field(default=None, repr=False)
    # These three are there only if the problem has been prepared.
    _preparation: Preparation | None = dataclasses.field(default=None, repr=False)
    _pivots: Pivots | None = dataclasses.field(default=None, repr=False)
    _last_problem: Snapshot[Problem] | None = dataclasses.field(default=None, repr=False)
    _may_compile: bool = eqx.field(static=True, default=True, repr=False)

    @property
    def estimate(self) -> Float[Array, "*batch d"] | None:
        """With an observer, its estimate of the state at the latest step."""
        return self._belief and self._belief.mean[..., : self._last_plan.mean.shape[-1]]

    @property
    def estimate_cov(self) -> Float[Array, "*batch d d"] | None:
        """The covariance of that estimate's error."""
        d = self._last_plan.mean.shape[-1]
        return self._belief and self._belief.cov[..., :d, :d]

    @property
    def disturbance(self) -> Float[Array, "*batch loads"] | None:
        """The estimated load on each input. It is empty if the observer has no such model."""
        return self._belief and self._belief.mean[..., self._last_plan.mean.shape[-1] :]

    @property
    def plan(self) -> Plan:
        """The plan in use. Most steps need only its first input, so it is made when asked for."""
        if self._pivots is None:
            return self._last_plan
        with never_compiling(not self._may_compile):
            return _plan_in_use(self._last_plan, self._pivots, self._last_problem, self.time)


@program(compile_time=COMPILE_TIME)
def _plan_in_use(last: Plan, pivots: Pivots, snapshot: Snapshot[Problem], time: Array) -> Plan:
    if time.ndim:  # a batch of controllers
        return flow.vmap(_plan_in_use)(last, pivots, snapshot, time)

    def skipped() -> Plan:
        problem = snapshot.tree
        return plan_from(problem, pivots.start, time - 1, None, checked_options(problem, {}))

    return flow.cond(pivots.answered, skipped, lambda: last)


def memory_of(controller: Controller) -> Memory:
    earlier = controller._earlier
    return controller.u_prev if earlier is None else xp.concatenate([controller.u_prev, earlier])


def memory_fields(memory: Memory, m: int) -> dict[str, Any]:
    """The controller's fields that hold it."""
    return {"u_prev": memory[:m], "_earlier": memory[m:] if len(memory) > m else None}


@program()
def unprepared(
    problem: Problem, expected: Start, memory: Memory, time: Array, observer: Observer | None
) -> Controller:
    """A controller that has made no plan."""
    d, (mean, cov) = problem.system.d, expected
    return Controller(
        status=code(Status.SOLVED),
        age=xp.asarray(problem.horizon, dtype=int),
        time=xp.asarray(time, dtype=int),
        **memory_fields(memory, problem.system.m),
        expected=expected,
        stopped=xp.array(False),
        _last_plan=blank_plan(problem),
        _observer=observer,
        _belief=None if observer is None else prior(problem, observer, mean[:d], cov[:d, :d]),
    )


def prepared_for(problem: Problem, controller: Controller) -> Controller:
    """The controller, ready to take this problem's steps by pivots. It must `can_prepare`."""
    return replaced(controller, **_prepared_fields(problem, controller.expected, controller.time))


@program(compile_time=2.0)
def _prepared_fields(problem: Problem, start: Start, time: Array) -> dict[str, Any]:
    prepared, stopping = prepare(problem), jax.tree.map(xp.asarray, DEFAULTS.stopping)
    current = Snapshot.of(Current.at(prepared, problem, time))
    return {
        "_preparation": Preparation(prepared, current, stopping),
        "_pivots": Pivots(prepared.empty_working_set(), xp.array(False), start),
        "_last_problem": prepared.source,
    }
