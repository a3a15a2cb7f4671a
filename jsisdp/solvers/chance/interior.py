"""The interior-point phase, for what the active-set phase could not solve.

As in `dual.interior`, a dual value that leaves the cost behind shows a conflict, and the search
then starts again on the least-violating problem.
"""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from ...backend import flow
from ...backend.engine import xp
from ...forms.chance import tightened
from ...forms.forms import Bounds
from ..dual import thresholds as shared
from ..dual.interior import PHASES, Progress, ray_of
from ..dual.point import Optimality
from ..softening import EXCESS_PRICE, Softening, softened
from ..stopping import Stopping
from . import thresholds
from .active_set import Best
from .bound import optimality
from .central_path import Iterate, Linearised, Position, first_iterate, followed_its_linearisation
from .context import Context
from .newton import newton_solver
from .point import ChancePoint, minimise


class _State(NamedTuple):
    """Of the search at one level of softening."""

    iterate: Iterate
    best: Best
    ray: Float[Array, ""]  # the most that a dual value has been above its cost, in typical costs
    progress: Progress
    steps: Int[Array, ""]  # so far, with those of earlier phases
    done: Bool[Array, ""]


def search(
    context: Context, steps: Int[Array, ""], stopping: Stopping
) -> tuple[Best, Int[Array, ""], Bool[Array, ""]]:
    """The optimum or the least-violating point, the steps in all, and whether it is the latter."""
    forms, scale = context.forms, context.scale
    if stopping.log:
        stopping.log.remark(
            scale.unfixable, "infeasible: no input moves a constraint that is broken"
        )

    def soften_further(state: tuple) -> tuple:
        softening, _, _, steps = state
        end = _follow_path(context, softening + 1, steps, stopping)
        conflict = (end.best.error > stopping.tol) & (end.ray > thresholds.STALLED_RAY)
        if stopping.log:
            stopping.log.remark(conflict, "infeasible: the dual bound has left the cost behind")
        return softening + 1, conflict & (softening + 1 < Softening.ALL), end.best, end.steps

    first = xp.where(scale.unfixable, Softening.STATES, Softening.NONE)
    start = first - 1, xp.array(True), Best.none(context), steps
    softening, _, best, steps = flow.while_loop(lambda state: state[1], soften_further, start)
    whole = best.point.whole
    excess = tightened(forms.bounds, context.k * best.point.deviations).excess(whole.values)
    # An excess that the search's own error could explain proves nothing.
    doubt = xp.clip(thresholds.ERROR_MARGIN * best.error, stopping.tol, thresholds.CLEAR_EXCESS)
    holds = xp.all(~forms.bounds.hard | (excess <= doubt * scale.units(forms, whole)))
    return best, steps, (softening > Softening.NONE) & ~holds


def _follow_path(context: Context, softening: Array, steps: Array, stopping: Stopping) -> _State:
    """Follow the central path of one problem, until it is solved, shows a ray, or stalls."""
    forms, scale = context.forms, context.scale
    bounds = scale.without_redundant(softened(forms, context.sizes, scale.typical_cost, softening))
    is_softened = softening > Softening.NONE
    last_step = stopping.budget + xp.where(is_softened, steps, 0)  # each gets a budget of its own
    typical_cost = scale.typical_cost * xp.where(is_softened, EXCESS_PRICE, 1)

    def advance(state: _State) -> _State:
        point, steps = minimise(forms, state.iterate.trial), state.steps + 1
        own = optimality(context, bounds, point)
        standing = _or_earlier_bound(own, state.best.dual_value)
        if stopping.log:
            stopping.log.iteration(steps, PHASES, softening, *standing)
        best = state.best.or_else(Best(point, standing.error, standing.dual_value))
        best = best._replace(dual_value=xp.fmax(state.best.dual_value, standing.dual_value))
        ray = ray_of(standing, typical_cost)
        progress = state.progress.after(standing.error, ray)
        patience = xp.where(
            best.error < stopping.tol, thresholds.PATIENCE_WITHIN_TOL, shared.PATIENCE
        )
        lost_its_digits = (state.ray >= thresholds.RAY_BEFORE_ROUND_OFF) & (
            own.dual_value < own.objective
        )
        done = (best.error <= stopping.aim) | (ray >= shared.RAY) | lost_its_digits
        done = done | (steps >= last_step) | (progress.idle_steps >= patience)
        reached = state.iterate.reached(point)
        iterate = flow.cond(
            followed_its_linearisation(context, bounds, state.iterate, reached) & ~done,
            lambda: _newton_step(context, bounds, reached, point, ray),
            lambda: state.iterate.shortened(),
        )
        return _State(iterate, best, xp.fmax(ray, state.ray), progress, steps, done)

    start = _State(
        iterate=first_iterate(context, bounds),
        best=Best.none(context),
        ray=xp.zeros(()),
        progress=Progress(xp.full(3, xp.inf), xp.zeros((), xp.int32)),
        steps=steps,
        done=xp.array(False),
    )
    return flow.while_loop(lambda state: ~state.done, advance, start)


def _or_earlier_bound(standing: Optimality, bound: Float[Array, ""]) -> Optimality:
    """Near a cone's apex, heavy weights spoil the bound. An earlier one still holds."""
    worse = standing.dual_value < bound
    gap = abs(standing.objective - bound) / abs(standing.objective)
    return standing._replace(
        dual_value=xp.where(worse, bound, standing.dual_value),
        gap=xp.where(worse, gap, standing.gap),
    )


def _newton_step(
    context: Context, bounds: Bounds, at: Position, point: ChancePoint, ray: Array
) -> Iterate:
    """The predictor and then the corrector, on one factorisation."""
    path = Linearised(context, bounds, at)
    solve = newton_solver(context.forms, point, path.equations)

    def towards(_: Array, state: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        target = state[1]
        return path.with_step(target, *solve(path.residuals(target)), dual_above_cost=ray > 1)

    start = Iterate(at, at, xp.zeros(())), xp.zeros_like(at.duals)
    return flow.fori_loop(0, 2, towards, start)[0]
