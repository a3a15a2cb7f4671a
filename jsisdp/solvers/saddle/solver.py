"""The rounds, the proof and the status."""

from typing import NamedTuple

import jax
from jaxtyping import Array, Bool, Float, Int

from ...backend import flow
from ...backend.codes import code, first_of
from ...backend.derivatives import custom_jvp
from ...backend.engine import xp
from ...backend.linalg import select
from ...forms.forms import Forms
from ...forms.moments import expectation, row_sizes, with_covariances
from ...model.ambiguity import Ambiguity, above_all, largest_member
from ...status import Status
from .. import riccati
from ..accept import row_units
from ..solution import Solution, WorstCase
from ..stopping import Stopping
from ..task import Task
from . import ascent, proof, rows, thresholds
from .derivative import implicit_change
from .passes import Sequence, closed_loop
from .rounds import Round, Search, Trial, iterate
from .rows import Rows


class Judged(NamedTuple):
    """A fixed policy's cost, and then each exposed row, against the whole set."""

    sequences: Float[Array, "terms T q q"]  # the worst found
    spreads: Float[Array, " terms"]  # under them
    bounds: Float[Array, " terms"]  # on the spreads, proved
    improved: Bool[Array, " terms"]  # a search has found a worse sequence than was given


def run(task: Task) -> Solution:
    ambiguity = task.problem.ambiguity
    if ambiguity.has_greatest:
        return riccati.run(task)
    warm = task.warm_sequence
    warm = xp.zeros((task.problem.horizon, ambiguity.q, ambiguity.q)) if warm is None else warm
    return _solve(
        task.forms, ambiguity, task.warm, xp.concatenate([warm, warm[-1:]]), task.stopping
    )[0]


def lower_bound(
    forms: Forms, ambiguity: Ambiguity, first: Float[Array, "q q"], stopping: Stopping
) -> tuple[Float[Array, ""], Sequence]:
    """The greatest V that an ascent from the member `first` finds, and where the ascent ended."""
    trial = Trial.at(forms, xp.broadcast_to(first, (len(forms.M), *first.shape)), exposed=False)
    start = Search.before(forms, ambiguity, trial, xp.zeros_like(forms.offsets), stopping)
    end = iterate(forms, ambiguity, start, xp.array(True), stopping)
    backed = end.bound_residual <= stopping.tol * abs(end.lower_bound)
    return xp.where(backed, end.lower_bound, -xp.inf), end.trial.climbs.W[0]


@custom_jvp
def _solve(
    forms: Forms, ambiguity: Ambiguity, warm: Rows, warm_sequence: Sequence, stopping: Stopping
) -> tuple[Solution, Trial]:
    cold = ~xp.any(warm_sequence != 0) | ~xp.isfinite(warm_sequence.sum())
    trial = Trial.at(forms, xp.where(cold, largest_member(ambiguity)[None], warm_sequence))
    own = 1 + len(trial.tightening)

    def attempt(state: tuple[Search, Judged, Array]) -> tuple[Search, Judged, Array]:
        search, judged, number = state
        # A sequence that a search has bettered climbs on from there.
        climbs = search.last.following.climbs
        restarted = flow.vmap(ascent.Climb.at)(judged.sequences)
        mine = flow.vmap(select)(
            judged.improved, restarted, jax.tree.map(lambda x: x[-own:], climbs)
        )
        climbs = jax.tree.map(lambda x, y: xp.concatenate([x[:-own], y]), climbs, mine)
        last = search.last._replace(following=search.last.following._replace(climbs=climbs))
        search = iterate(forms, ambiguity, search._replace(last=last), cold, stopping)
        judged = judge(
            forms, ambiguity, search.last.solution, search.trial.climbs.W[-own:], stopping
        )
        return search, judged, number + 1

    def unfinished(state: tuple[Search, Judged, Array]) -> Bool[Array, ""]:
        search, judged, number = state
        again = judged.improved.any() & (search.last.solution.status == Status.SOLVED)
        again = again & (number <= thresholds.MOST_RESTARTS) & (search.rounds < stopping.budget)
        return (number == 0) | again

    nothing = Judged(trial.climbs.W[-own:], xp.zeros(own), xp.zeros(own), xp.zeros(own, bool))
    start = Search.before(forms, ambiguity, trial, warm, stopping), nothing, xp.array(0)
    search, judged, _ = flow.while_loop(unfinished, attempt, start)
    return _solution(forms, ambiguity, search, judged, stopping), search.trial


def judge(
    forms: Forms, ambiguity: Ambiguity, policy: Solution, sequences: Array, stopping: Stopping
) -> Judged:
    """Prove that these sequences are the worst, and search further where that fails."""
    moments, Q = policy.moments, rows.state_forms(forms, policy.K)
    loop = closed_loop(forms, policy.K, moments.mean)
    units = row_units(forms, row_sizes(forms, moments), policy.certificate.displacement)
    allowed, errors = rows.room(forms, moments, units)
    errors = stopping.aim * xp.append(abs(expectation(forms.M, moments).sum()), errors)
    allowed = xp.append(0, allowed)  # a row that cannot reach its bound needs no more proof
    prove = flow.vmap(proof.bound, (None, None, 0, 0, 0))
    spreads, bounds = prove(ambiguity, loop, Q, sequences, allowed)

    tolerance = errors * thresholds.AIM * stopping.tol / stopping.aim
    doubted = bounds > xp.maximum(spreads + tolerance, allowed)
    others, found = flow.cond(
        doubted.any(),
        lambda: ascent.search(ambiguity, loop, Q, xp.where(doubted, errors, xp.inf)),
        lambda: (sequences, spreads),
    )
    improved = doubted & (found > xp.maximum(spreads + tolerance, allowed))
    sequences, spreads = flow.vmap(select)(improved, (others, found), (sequences, spreads))
    return Judged(sequences, spreads, bounds, improved)


def worst_case(forms: Forms, policy: Solution, judged: Judged, tol: Float[Array, ""]) -> WorstCase:
    moments = policy.moments
    units = row_units(forms, row_sizes(forms, moments), policy.certificate.displacement)
    cost_of_means = expectation(forms.M, moments._replace(cov=xp.zeros_like(moments.cov))).sum()

    def outcome(spreads: Array) -> tuple[Array, Rows]:
        excess = rows.excess(forms, moments, spreads[1:])
        return cost_of_means + spreads[0] + (forms.bounds.prices * excess).sum(), excess

    (cost, excess), (most, most_excess) = outcome(judged.spreads), outcome(judged.bounds)
    holds = xp.all(~forms.bounds.hard | (most_excess <= tol * units))
    proved = holds & (most - cost <= tol * abs(cost))
    return WorstCase(judged.sequences[0, :-1], cost, excess, xp.maximum(most, cost), proved)


def with_ceiling_moments(forms: Forms, ambiguity: Ambiguity, policy: Solution) -> Solution:
    """With covariances that no sequence of members exceeds."""
    above = forms.replace(dynamics=forms.dynamics.under(above_all(ambiguity)))
    return policy._replace(moments=with_covariances(above, policy.K, policy.moments.mean))


def _solution(
    forms: Forms, ambiguity: Ambiguity, search: Search, judged: Judged, stopping: Stopping
) -> Solution:
    policy = search.last.solution
    worst, certificate = worst_case(forms, policy, judged, stopping.tol), policy.certificate
    if len(search.trial.tightening):
        # The gap that can be closed is the tightened problem's, whose cost has the shared sequence.
        shared = (forms.M * policy.moments.cov).sum()
        certificate = certificate._replace(
            dual_value=certificate.dual_value + judged.spreads[0] - shared
        )
    residual = xp.maximum(certificate.dual_residual, search.bound_residual)
    return with_ceiling_moments(forms, ambiguity, policy)._replace(
        status=_status(search, stopping),
        lower_bound=search.lower_bound,
        iterations=search.rounds,
        certificate=certificate._replace(dual_residual=residual),
        worst_case=worst,
    )


def _status(search: Search, stopping: Stopping) -> Int[Array, ""]:
    status, converged = search.last.solution.status, search.last.error <= stopping.tol
    solved = status == Status.SOLVED
    # A tightened problem's infeasibility says nothing of the real one.
    undecided = (solved & ~converged) | (status == Status.INFEASIBLE)
    return first_of(
        (search.lower_bound == xp.inf, Status.INFEASIBLE),
        (undecided & (search.rounds >= stopping.budget), Status.ITERATION_LIMIT),
        otherwise=xp.where(undecided, code(Status.INACCURATE), status),
    )


@_solve.defjvp
def _differentiate(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (solution, trial), stopping = _solve(*primals), primals[-1]
    own = 1 + len(trial.tightening)

    def outputs(forms: Forms, ambiguity: Ambiguity, trial: Trial, last: Round) -> Solution:
        spreads = last.spreads[-own:]
        judged = Judged(trial.climbs.W[-own:], spreads, spreads, xp.zeros(own, bool))
        worst = worst_case(forms, last.solution, judged, stopping.tol)
        return with_ceiling_moments(forms, ambiguity, last.solution)._replace(worst_case=worst)

    change = implicit_change(outputs, primals[:2], tangents[:2], trial, solution, stopping)
    return (solution, trial), change
