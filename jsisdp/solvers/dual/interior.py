"""The interior-point phase, for what the active-set phase could not solve.

If the constraints conflict, the dual value grows without bound along a ray. The search then starts
again on the least-violating problem: first with the constraints on the state soft, and then all.
"""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from ...backend import flow
from ...backend.engine import xp
from ...forms.forms import Bounds, Forms
from ...forms.riccati import Sweep
from ..softening import EXCESS_PRICE, Softening, softened
from ..stopping import Stopping
from . import thresholds
from .central_path import Iterate, NewtonEquations, first_iterate
from .hessian import Hessian, back_substitute, factorise, hessian_at
from .point import Optimality, Point, optimality, point_at
from .scale import Scale, measure
from .verdict import Found

PHASES = ("interior point", "states soft", "all soft")  # the log's name for each `Softening`


class _Context(NamedTuple):
    """What stays the same throughout."""

    forms: Forms
    shared: Sweep | None
    free: Point  # the unconstrained optimum
    hessian: Hessian  # there; with only linear rows, everywhere
    scale: Scale
    stopping: Stopping


class Progress(NamedTuple):
    """Tells when a search has stalled."""

    marks: Float[Array, " 3"]  # the error, 1 / ray and the gap, each when it last halved
    idle_steps: Int[Array, ""]  # since any did

    def after(self, error: Array, ray: Array) -> "Progress":
        growth = 1 / xp.maximum(ray, thresholds.LEAST_RAY)
        now = xp.stack([error, growth, xp.maximum(abs(ray), thresholds.LEAST_GAP)])
        halved = now < self.marks / 2
        idle_steps = xp.where(halved.any(), 0, self.idle_steps + 1)
        return Progress(xp.where(halved, now, self.marks), idle_steps)


class _State(NamedTuple):
    """Of the search at one level of softening."""

    iterate: Iterate
    best: Point
    error: Float[Array, ""]  # of `best`
    ray: Float[Array, ""]  # the last dual value less the cost, in typical costs
    progress: Progress
    steps: Int[Array, ""]  # so far, with those of earlier phases
    done: Bool[Array, ""]


def search(forms: Forms, shared: Sweep | None, steps: Int[Array, ""], stopping: Stopping) -> Found:
    """The optimum, or else the least-violating point. Earlier phases have taken `steps`."""
    free = point_at(forms, xp.zeros_like(forms.bounds.upper), shared)
    hessian = hessian_at(forms, free)
    scale = measure(forms, free, hessian, stopping.tol)
    context = _Context(forms, shared, free, hessian, scale, stopping)
    if stopping.log:
        stopping.log.remark(
            scale.unfixable, "infeasible: no input moves a constraint that is broken"
        )

    def soften_further(state: tuple[Array, Array, Found]) -> tuple[Array, Array, Found]:
        softening, _, found = state
        end = _follow_path(context, softening + 1, found.steps)
        conflict = (end.error > stopping.tol) & (end.ray > thresholds.STALLED_RAY)
        jammed = (end.error > thresholds.NEARLY_SOLVED) & (end.steps < stopping.budget)
        conflict = conflict | (jammed & (end.ray > thresholds.JAMMED_RAY))
        if stopping.log:
            stopping.log.remark(conflict, "infeasible: the dual bound has left the cost behind")
        found = found._replace(point=end.best, error=end.error, steps=end.steps)
        return softening + 1, conflict & (softening + 1 < Softening.ALL), found

    first = xp.where(scale.unfixable, Softening.STATES, Softening.NONE)
    nothing = Found(free, xp.array(xp.inf), xp.zeros_like(free.values), steps, xp.array(False))
    softening, _, found = flow.while_loop(
        lambda state: state[1], soften_further, (first - 1, xp.isfinite(free.cost), nothing)
    )
    excess = xp.where(forms.bounds.hard, forms.bounds.excess(found.point.values), 0)
    holds = xp.all(excess <= stopping.tol * scale.units(forms, found.point))
    return found._replace(
        displacement=scale.displacement(found.point),
        infeasible=(softening > Softening.NONE) & ~holds,
    )


def _follow_path(context: _Context, softening: Array, steps: Array) -> _State:
    """Follow the central path of one problem, until it is solved, shows a ray, or stalls."""
    forms, shared, free, _, scale, stopping = context
    bounds = scale.without_redundant(softened(forms, scale.sizes, scale.typical_cost, softening))
    is_softened = softening > Softening.NONE
    last_step = stopping.budget + xp.where(is_softened, steps, 0)  # each gets a budget of its own
    typical_cost = scale.typical_cost * xp.where(is_softened, EXCESS_PRICE, 1)

    def advance(state: _State) -> _State:
        point, steps = point_at(forms, state.iterate.trial, shared), state.steps + 1
        standing = optimality(bounds, point, scale.units(forms, point))
        if stopping.log:
            stopping.log.iteration(steps, PHASES, softening, *standing)
        ray = ray_of(standing, typical_cost)
        best, error = flow.cond(
            standing.error <= state.error,
            lambda: (point, standing.error),
            lambda: (state.best, state.error),
        )
        progress = state.progress.after(standing.error, ray)
        patience = xp.where(
            error < stopping.tol, thresholds.PATIENCE_WITHIN_TOL, thresholds.PATIENCE
        )
        done = (error <= stopping.aim) | (ray >= thresholds.RAY)
        done = done | (steps >= last_step) | (progress.idle_steps >= patience)
        # With only linear rows the dual is quadratic, and every Newton step gains.
        gained = (state.iterate.gained(point) | (shared is not None)) & xp.isfinite(point.cost)
        iterate = flow.cond(
            gained & ~done,
            lambda: _newton_step(context, bounds, state.iterate.moved_to(point), point, ray),
            lambda: state.iterate.shortened(),
        )
        return _State(iterate, best, error, ray, progress, steps, done)

    start = _State(
        iterate=first_iterate(bounds, scale),
        best=free,
        error=xp.array(xp.inf),
        ray=xp.zeros(()),
        progress=Progress(xp.full(3, xp.inf), xp.zeros((), xp.int32)),
        steps=steps,
        done=xp.array(False),
    )
    return flow.while_loop(lambda state: ~state.done, advance, start)


def ray_of(standing: Optimality, typical_cost: Array) -> Float[Array, ""]:
    """How far the dual value is above the cost. Only a conflict makes this large."""
    return (standing.dual_value - standing.objective) / (typical_cost + abs(standing.objective))


def _newton_step(
    context: _Context, bounds: Bounds, iterate: Iterate, point: Point, ray: Array
) -> Iterate:
    """The predictor and then the corrector, on one factorisation."""
    forms = context.forms
    hessian = hessian_at(forms, point) if context.shared is None else context.hessian
    equations = NewtonEquations(bounds, iterate)
    factor = factorise(forms, hessian, equations.D)

    def towards(_: Array, state: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        target = state[1]
        step = back_substitute(forms, factor, equations.rhs(target))
        return equations.with_step(target, step, dual_above_cost=ray > 1)

    return flow.fori_loop(0, 2, towards, (iterate, xp.zeros_like(iterate.duals)))[0]
