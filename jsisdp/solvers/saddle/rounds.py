"""The rounds: solve for the shared sequence and the tightening, move both, and repeat.

The sequences are in one array. The first is the shared one, which climbs the Lagrangian. If there
are exposed rows, the cost's own and then each row's own follow.
"""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from ...backend import flow
from ...backend.derivatives import zeros_of
from ...backend.engine import program, xp
from ...backend.linalg import ratio, select
from ...forms import chance
from ...forms.forms import Forms
from ...forms.moments import row_sizes
from ...model.ambiguity import Ambiguity
from ...status import Status
from .. import riccati
from ..accept import SHARE_OF_PULL, row_units
from ..solution import Solution
from ..stopping import Stopping
from . import rows, thresholds
from .ascent import Climb, inner, step
from .passes import Sequence, closed_loop, evaluate
from .rows import Exposed, Rows

# After these, no other covariance would fare better.
_FATAL = (Status.SINGULAR, Status.UNBOUNDED)


class Trial(NamedTuple):
    """What a round solves for."""

    climbs: Climb  # with a first axis for the sequences
    tightening: Exposed

    @staticmethod
    def at(forms: Forms, W: Sequence, exposed: bool = True) -> "Trial":
        """Every sequence at `W`. Unless `exposed`, there is only the shared one."""
        count = len(rows.exposed_rows(forms)) * exposed
        sequences = xp.broadcast_to(W, (2 + count if count else 1, *W.shape))
        return Trial(flow.vmap(Climb.at)(sequences), xp.zeros(count))


class Round(NamedTuple):
    solution: Solution  # of the tightened problem, under the shared sequence
    following: Trial
    spreads: Float[Array, " sequences"]  # each under its own sequence
    error: Float[Array, ""]  # relative: how far this is from a fixed point


@program()
def one_round(
    forms: Forms, ambiguity: Ambiguity, trial: Trial, warm: Rows, stopping: Stopping
) -> Round:
    W, tightens = trial.climbs.W, len(trial.tightening) > 0
    solved = forms.replace(dynamics=forms.dynamics.under(W[0]))
    solved = rows.tightened(solved, trial.tightening) if tightens else solved
    solution = riccati.optimum(solved, warm, stopping._replace(log=None))
    moments, multipliers = solution.moments, solution.multipliers

    loop, Q = closed_loop(forms, solution.K, moments.mean), rows.state_forms(forms, solution.K)
    shared = rows.lagrangian(solved, Q, multipliers, moments)[None]
    Q = xp.concatenate([shared, Q]) if tightens else shared
    spreads, gradients, *_ = flow.vmap(evaluate, (None, 0, 0))(loop, Q, W)
    climbs = flow.vmap(step, (None, 0, 0))(ambiguity, trial.climbs, gradients)

    units = row_units(forms, row_sizes(forms, moments), solution.certificate.displacement)
    share = xp.where(solution.status == Status.INFEASIBLE, 1, SHARE_OF_PULL)
    size = abs(chance.objective(solved, moments)) + share * (abs(multipliers) * units).sum()
    error = thresholds.GAP_WEIGHT * ratio(abs(climbs.gap[:2]).max(), size)
    if not tightens:
        return Round(solution, Trial(climbs, trial.tightening), spreads, error)

    # Both kinds of sequence are about to move, and the gradients say what that does to each row.
    now, moved = rows.spreads(forms, moments), climbs.W - W
    next_shared = now + flow.vmap(inner, (None, 0))(moved[0], gradients[2:])
    next_own = spreads[2:] + flow.vmap(inner)(moved[2:], gradients[2:])
    tightening = rows.tightening_for(forms, next_shared, next_own, units, trial.tightening)
    worst = spreads[2:] + xp.maximum(climbs.gap[2:], 0)
    error = xp.maximum(error, _row_error(forms, solved, solution, worst, units, size))
    return Round(solution, Trial(climbs, tightening), spreads, error)


def _row_error(
    forms: Forms, solved: Forms, solution: Solution, worst: Exposed, units: Rows, size: Array
) -> Float[Array, ""]:
    """By how much the tightened rows misjudge the `worst` spreads, where that matters."""
    moments = solution.moments
    true = sum(rows.values_and_margins(forms, moments, worst))
    assumed = sum(rows.values_and_margins(solved, moments, rows.spreads(forms, moments)))
    lowered = xp.where(xp.isfinite(forms.bounds.upper), forms.bounds.upper - solved.bounds.upper, 0)
    misjudged = (abs(solution.multipliers) * abs(true - assumed - lowered)).sum()
    hidden = rows.excess(forms, moments, worst) - chance.excess(solved, moments)
    return xp.maximum(ratio(misjudged, size), ratio(hidden, units).max())


class Search(NamedTuple):
    """The state of the rounds."""

    trial: Trial  # that of `last`
    last: Round
    lower_bound: Float[Array, ""]  # infinite once the untightened problem has been found infeasible
    bound_residual: Float[Array, ""]  # the dual residual of the solve that gave it
    rounds: Int[Array, ""]

    @staticmethod
    def before(
        forms: Forms, ambiguity: Ambiguity, trial: Trial, warm: Rows, stopping: Stopping
    ) -> "Search":
        """With a placeholder for the last round, so that the loop's body is compiled only once."""
        nothing = zeros_of(lambda: one_round(forms, ambiguity, trial, warm, stopping))
        last = nothing._replace(
            solution=nothing.solution._replace(multipliers=warm), following=trial
        )
        return Search(trial, last, xp.array(-xp.inf), xp.zeros(()), xp.zeros((), xp.int32))


class _State(NamedTuple):
    search: Search
    mark: Float[Array, ""]  # the error when it last halved
    idle_rounds: Int[Array, ""]  # since then
    bounding: Bool[Array, ""]  # the rounds are over, and a solve with no tightening is to follow
    done: Bool[Array, ""]


def iterate(
    forms: Forms, ambiguity: Ambiguity, search: Search, in_set: Bool[Array, ""], stopping: Stopping
) -> Search:
    """Rounds until the error is small. Unless `in_set`, the first sequence only points the way."""
    most_rounds = xp.minimum(stopping.budget, thresholds.MOST_ROUNDS)

    def advance(state: _State) -> _State:
        search, last = state.search, state.search.last
        untightened = search.trial._replace(tightening=xp.zeros_like(search.trial.tightening))
        trial = select(state.bounding, untightened, last.following)
        warm = xp.where(last.solution.status == Status.SOLVED, last.solution.multipliers, 0)
        latest = one_round(forms, ambiguity, trial, warm, stopping)
        status, member = latest.solution.status, in_set | (search.rounds > 0)
        plain = ~xp.any(trial.tightening != 0)
        search = _with_bound(search, latest.solution, member & plain)
        if stopping.log:
            cost = chance.objective(forms, latest.solution.moments)
            figures = cost, search.lower_bound, latest.error, latest.following.climbs.gap[0] / cost
            phases = "saddle", "untightened"
            stopping.log.iteration(search.rounds + 1, phases, state.bounding.astype(int), *figures)

        error = xp.where(member & ~xp.isnan(latest.error), latest.error, xp.inf)
        latest = latest._replace(error=error)
        halved = error < state.mark / 2
        idle_rounds = xp.where(halved, 0, state.idle_rounds + 1)
        aim = xp.where(
            status == Status.INFEASIBLE, thresholds.INFEASIBLE_AIM, thresholds.AIM * stopping.tol
        )
        over = (
            (error <= aim)
            | (idle_rounds >= thresholds.PATIENCE)
            | (search.rounds + 1 >= most_rounds)
        )
        final = xp.isin(status, xp.array(_FATAL)) | ~xp.isfinite(latest.spreads.sum())
        final = final | (search.lower_bound == xp.inf)
        moved_on = search._replace(trial=trial, last=latest, rounds=search.rounds + 1)
        return _State(
            search=select(state.bounding, search, moved_on),
            mark=xp.where(halved, error, state.mark),
            idle_rounds=idle_rounds,
            bounding=over,
            done=state.bounding | final | (over & plain),
        )

    no = xp.array(False)
    start = _State(search, xp.array(xp.inf), xp.zeros((), xp.int32), no, no)
    return flow.while_loop(lambda state: ~state.done, advance, start).search


def _with_bound(search: Search, solution: Solution, valid: Bool[Array, ""]) -> Search:
    """Only the untightened problem, under members of the set, bounds the real one."""
    bound = xp.where(solution.status == Status.INFEASIBLE, xp.inf, solution.lower_bound)
    better = valid & (bound > search.lower_bound)
    return search._replace(
        lower_bound=xp.where(better, bound, search.lower_bound),
        bound_residual=xp.where(better, solution.certificate.dual_residual, search.bound_residual),
    )
