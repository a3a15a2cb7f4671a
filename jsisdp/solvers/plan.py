"""A solver's answer, in the user's coordinates and names."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..backend.codes import code
from ..backend.derivatives import zeros_of
from ..backend.engine import on_host, xp
from ..backend.indexing import scattered, take
from ..backend.linalg import ratio
from ..backend.part import Part, replaced
from ..checks import is_traced
from ..forms.forms import Forms, Layout, Start, over_time
from ..forms.moments import row_sizes
from ..forms.policy import Policy
from ..forms.stationary import with_S
from ..forms.window import build
from ..forms.window.moves import held_steps
from ..model.ambiguity import largest_member
from ..model.problem import Problem
from ..status import HasStatus, Status
from .solution import Solution, WorstCase, blank

# In the least-violating plan, the price of excess dwarfs every multiplier that serves the cost. So
# a row whose multiplier is above this share of the largest is part of the conflict.
_CONFLICT_SHARE = 1e-3
# Relative to its row, an excess below this is the solver's error, and no reason to move a bound.
_LEAST_GIVE = 1e-7


class LastInput(NamedTuple):
    """The feedback on u_{t-1}, and its moments. Under a delay, earlier inputs follow that one."""

    gains: Float[Array, "N m past"]
    mean: Float[Array, "N+1 past"]
    cov: Float[Array, "N+1 past d+past"]  # with x_t and the past inputs


class Conflict(NamedTuple):
    """A constraint that takes part in an infeasibility, and how far its bound must give."""

    name: str
    step: int
    give: float  # zero if it holds, but stands in the way


class Plan(HasStatus, Part):
    """The policy u_t = feedforward_t + gains_t (x_t - mean_t), and what it guarantees.

    If past inputs matter, add last_input.gains_t (u_{t-1} - last_input.mean_t).

    `cost` is the worst found over the set, and `worst_case` has the covariances that give it. The
    min-max cost is proved to be at least `lower_bound`, and this policy's at most `upper_bound`.

    `cost` includes what soft constraints charge, and `violation` is the largest excess of a hard
    one. An infeasible plan has infinite cost, and holds the least-violating policy. `excess`,
    `multipliers` and `conflict` have a row for each step and a column for each of `names`.
    """

    status: Int[Array, ""]
    cost: Float[Array, ""]
    lower_bound: Float[Array, ""]
    upper_bound: Float[Array, ""]
    worst_case: Float[Array, "N q q"]
    violation: Float[Array, ""]
    u0: Float[Array, " m"]
    feedforward: Float[Array, "N m"]
    gains: Float[Array, "N m d"]
    mean: Float[Array, "N+1 d"]
    cov: Float[Array, "N+1 d d"]
    last_input: LastInput | None
    excess: Float[Array, "N+1 names"]
    multipliers: Float[Array, "N+1 names"]
    conflict: Bool[Array, "N+1 names"]
    iterations: Int[Array, ""]
    # Whether no sequence from the set is worse than reported. A greatest member needs no proof.
    _proved: Bool[Array, ""] | None = dataclasses.field(repr=False)
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def certified(self) -> Bool[Array, ""]:
        """Whether it is solved, and proved for the whole set: in its cost and every constraint."""
        return self.ok if self._proved is None else self.ok & self._proved

    @property
    def heuristic(self) -> Any:
        """Whether the worst case rests on a local search. For a single plan it is a plain bool."""
        if self._proved is None:
            return False
        return ~self._proved if is_traced(self._proved) or self._proved.ndim else not self._proved

    @property
    def policy(self) -> Policy:
        """The whole feedback law, with that on the last input if there is any."""
        gains, mean, _ = on_host(whole_state, self)
        return Policy(gains, self.feedforward, mean[:-1])

    @property
    def conflicts(self) -> list[Conflict]:
        """Why an infeasible plan is so. Moving each bound by its `give` makes it feasible."""
        self._only_status("conflicts")
        excess = np.asarray(self.excess)
        found = [
            Conflict(self.names[column], int(step), float(excess[step, column]))
            for column, step in np.argwhere(np.asarray(self.conflict).T)
        ]
        return sorted(found, key=lambda conflict: conflict.give == 0)

    @property
    def message(self) -> str:
        """What the status means and what to try, with any constraints in conflict."""
        lines = [self._only_status("message").message]
        conflicts = self.conflicts
        for name in dict.fromkeys(conflict.name for conflict in conflicts):
            own = [conflict for conflict in conflicts if conflict.name == name]
            giving = [conflict for conflict in own if conflict.give > 0]
            steps = ", ".join(str(conflict.step) for conflict in giving or own)
            most = max(conflict.give for conflict in own)
            what = f"must give by up to {most:.6g}" if giving else "holds, but stands in the way"
            lines.append(f"{name!r} {what} (steps {steps}).")
        return "\n".join(lines)


def whole_state(plan: Plan) -> tuple[Array, Array, Array]:
    """`gains`, `mean` and `cov`, for the state joined by the last input if that matters."""
    last = plan.last_input
    if last is None:
        return plan.gains, plan.mean, plan.cov
    top = xp.concatenate([plan.cov, last.cov[..., : plan.mean.shape[-1]].mT], axis=-1)
    return (
        xp.concatenate([plan.gains, last.gains], axis=-1),
        xp.concatenate([plan.mean, last.mean], axis=-1),
        xp.concatenate([top, last.cov], axis=-2),
    )


def to_table(layout: Layout, rows: Array) -> Array:
    """A vector over the rows, by step and named constraint; zero where none applies."""
    table = np.array(layout.table, dtype=int).reshape(len(layout.table), -1)
    return take(xp.concatenate([rows, xp.zeros(1, rows.dtype)]), table % (len(rows) + 1))


def from_table(forms: Forms, table: Float[Array, "T names"]) -> Float[Array, " R"]:
    """The inverse of `to_table`."""
    rows = np.array(forms.layout.table, dtype=int).ravel()
    in_use = np.flatnonzero(rows >= 0)
    return scattered(take(table.ravel(), in_use), rows[rows >= 0], len(forms.offsets))


def to_plan(problem: Problem, forms: Forms, solution: Solution) -> Plan:
    """Read a plan off a solution. Its cost and violation are recomputed from the moments."""
    d, s = problem.system.d, forms.s
    status, K, moments = solution.status, solution.K, solution.moments
    mean, cov = moments.mean[:, 1:] + forms.origin, moments.cov[:, 1:, 1:]
    inputs = mean[:, s:]
    if problem.moves is not None:  # a conic solver copies the last input only to its own accuracy
        held, m = held_steps(problem), problem.system.m
        K = xp.where(held[:, None, None], np.eye(m, 1 + s, 1 + d)[None], K)
        inputs = xp.where(held[:, None], mean[:, d : d + m], inputs)
    hard, infeasible = forms.bounds.hard, status == Status.INFEASIBLE
    cost, excess = solution.cost_and_excess(forms)
    sizes = over_time(forms, row_sizes(forms, moments))
    pull = abs(solution.multipliers) * sizes * hard
    conflict = infeasible & (ratio(pull, pull.max(initial=0)) > _CONFLICT_SHARE)
    gives = excess > _LEAST_GIVE * sizes
    conflict = conflict | (infeasible & hard & gives)

    def worth(value: Array) -> Array:
        value = xp.where(status == Status.UNBOUNDED, -xp.inf, value)
        return xp.where(infeasible, xp.inf, value)

    # Invalid data back no bound, and nor does a policy that the method never found.
    backed = (status != Status.INVALID_INPUT) & (moments.mean[0, 0] == 1) & ~xp.isnan(cost)
    cost = xp.where(backed & (status != Status.UNSTABILISABLE), cost, xp.inf)
    covariances, upper_bound, proved = _against_the_set(problem, solution.worst_case, cost)
    return Plan(
        status=status,
        cost=worth(cost),
        lower_bound=worth(xp.minimum(solution.lower_bound, cost)),
        upper_bound=worth(upper_bound),
        worst_case=covariances,
        violation=forms.bounds.violation(excess),
        u0=inputs[0],
        feedforward=inputs[:-1],
        gains=K[:-1, :, 1 : 1 + d],
        mean=mean[:, :d],
        cov=cov[:, :d, :d],
        last_input=LastInput(K[:-1, :, 1 + d :], mean[:, d:s], cov[:, d:s, :s]) if s > d else None,
        excess=to_table(forms.layout, xp.where(infeasible & ~gives, 0, excess)),
        multipliers=to_table(forms.layout, solution.multipliers),
        conflict=to_table(forms.layout, conflict),
        iterations=solution.iterations,
        names=problem.names,
        _proved=proved,
    )


def _against_the_set(
    problem: Problem, worst: WorstCase | None, cost: Float[Array, ""]
) -> tuple[Float[Array, "N q q"], Float[Array, ""], Bool[Array, ""] | None]:
    """`Plan.worst_case`, the upper bound, and whether it is proved to be the cost."""
    if worst is not None:
        bounded = (cost < xp.inf) & (worst.upper_bound < xp.inf)
        upper_bound = xp.where(worst.proved, cost, xp.where(bounded, worst.upper_bound, xp.inf))
        return worst.covariances, upper_bound, worst.proved
    member = largest_member(problem.ambiguity)
    throughout = xp.broadcast_to(member, (problem.horizon, *member.shape))
    if problem.ambiguity.has_greatest:
        return throughout, cost, None
    return throughout, xp.full((), xp.inf, float), xp.array(False)


class Warm(NamedTuple):
    """What an earlier plan gives a solve to start from. Zeros stand for nothing."""

    multipliers: Float[Array, "T names"]
    sequence: Float[Array, "N q q"] | None  # only if the set has no greatest member

    @staticmethod
    def of(plan: Plan) -> "Warm":
        return Warm(plan.multipliers, None if plan._proved is None else plan.worst_case)


def blank_plan(problem: Problem) -> Plan:
    """A plan of zeros, with the shapes of this problem's plans."""
    s = problem.state_size

    def shaped() -> Plan:
        start = Start.at_origin(s)
        forms = build(with_S(problem, start.cov), start, 0, problem.ambiguity.nominal)
        return to_plan(problem, forms, blank(forms))

    return replaced(zeros_of(shaped), status=code(Status.STOPPED))
