"""The loop: evaluate a trial, judge it, and propose the next."""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float, Int

from ...backend import flow
from ...backend.engine import xp
from ...forms.forms import Bounds
from ..dual.point import Optimality
from ..dual.scale import Measures
from ..dual.verdict import Found
from ..softening import EXCESS_PRICE, softened
from ..solution import Solution
from ..stopping import Stopping
from . import phases, thresholds
from .phases import Phase, Progress
from .rows import Rows


class _Best(NamedTuple):
    """Of one phase."""

    point: Any
    error: Float[Array, ""]  # its `Optimality.error`
    bound: Float[Array, ""]  # the dual value that backs it


class _State(NamedTuple):
    phase: Int[Array, ""]
    steps: Int[Array, ""]  # those that led to `trial`
    trial: Any  # the multipliers to evaluate next
    iterate: Any  # on the central path, once that has begun
    known: Measures
    best: _Best
    progress: Progress
    done: Bool[Array, ""]

    @property
    def on_path(self) -> Bool[Array, ""]:
        return self.phase >= Phase.INTERIOR_POINT


def search(
    rows: Rows, warm: Float[Array, " R"], stopping: Stopping, pivots_failed: Bool[Array, ""]
) -> tuple[Solution, Any]:
    """The optimum, or else the least-violating point; and what else its derivative needs.

    It tries no multipliers, then `warm` if it has any, and then takes Newton steps. Where pivots
    have failed, the active-set phase would too, so the interior-point phase comes at once.
    """
    trial, steps, known = rows.start(warm)
    start = _State(
        phase=xp.minimum(steps, int(Phase.ACTIVE_SET)),
        steps=steps,
        trial=trial,
        iterate=flow.placeholder(lambda: rows.first_iterate(known, rows.forms.bounds)),
        known=known,
        best=_nothing_yet(flow.placeholder(lambda: rows.evaluate(trial))),
        progress=Progress.until(stopping.budget),
        done=xp.array(False),
    )
    end = flow.while_loop(
        lambda state: ~state.done,
        lambda state: _advance(rows, warm, pivots_failed, stopping, state),
        start,
    )
    (point, error, bound), scale = end.best, end.known.scale
    policy = rows.policy(point)
    # Cones may stall far from the optimum, and an excess that this could explain shows nothing.
    doubt = xp.minimum(thresholds.ERROR_MARGIN * error, thresholds.CLEAR_EXCESS) * rows.has_cones
    holds = rows.excess(point) <= xp.maximum(doubt, stopping.tol) * scale.units(rows.forms, policy)
    infeasible = (end.phase > Phase.INTERIOR_POINT) & (rows.forms.bounds.hard & ~holds).any()
    found = Found(policy, error, scale.displacement(policy), end.steps, infeasible)
    return rows.solution(found, point, bound, stopping)


def _nothing_yet(point: Any) -> _Best:
    return _Best(point, xp.array(xp.inf), xp.array(-xp.inf))


def _bounds(rows: Rows, known: Measures, phase: Array) -> Bounds:
    """Those of the problem that this phase solves."""
    bounds = flow.cond(
        phase > Phase.INTERIOR_POINT,
        lambda: softened(
            rows.forms, known.sizes, known.scale.typical_cost, phase - Phase.INTERIOR_POINT
        ),
        lambda: rows.forms.bounds,
    )
    return known.scale.without_redundant(bounds)


def _advance(
    rows: Rows, warm: Array, pivots_failed: Array, stopping: Stopping, state: _State
) -> _State:
    point = rows.evaluate(state.trial)
    own = rows.optimality(state.known, _bounds(rows, state.known, state.phase), point)
    state = _with_point(rows, stopping, state, point, own)
    ended, done = _ending(rows, stopping, state, point, own)
    ended = ended | (pivots_failed & ~state.on_path)

    def go_on() -> _State:
        known = rows.measured(state.known, point, state.phase == Phase.UNCONSTRAINED, stopping.tol)
        now = state._replace(known=known, steps=state.steps + 1)
        return flow.cond(
            ended, lambda: _next_path(rows, stopping, now), lambda: _step(rows, warm, now, point)
        )

    return flow.cond(done, lambda: state._replace(done=done), go_on)


def _with_point(
    rows: Rows, stopping: Stopping, state: _State, point: Any, standing: Optimality
) -> _State:
    earlier = xp.where(state.on_path, state.best.bound, -xp.inf)
    if rows.has_cones:
        standing = phases.or_earlier_bound(standing, earlier)
    if stopping.log:
        stopping.log.iteration(state.steps, phases.NAMES, state.phase, *standing)
    latest = _Best(point, standing.error, standing.dual_value)
    best = flow.cond(latest.error <= state.best.error, lambda: latest, lambda: state.best)
    bound = xp.where(state.on_path, xp.fmax(earlier, latest.bound), best.bound)
    price = xp.where(state.phase > Phase.INTERIOR_POINT, EXCESS_PRICE, 1)
    progress = state.progress.after(standing, price * state.known.scale.typical_cost)
    return state._replace(best=best._replace(bound=bound), progress=progress)


def _ending(
    rows: Rows, stopping: Stopping, state: _State, point: Any, own: Optimality
) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether the phase ends at this point, and whether the search does."""
    error, steps, policy = state.best.error, state.steps, rows.policy(point)
    solved = error <= stopping.aim

    def of_active_set() -> tuple[Array, Array]:
        # At the unconstrained optimum, such data leave nothing to search for.
        hopeless = (steps == 0) & (policy.law.indefinite.any() | ~xp.isfinite(policy.cost))
        failed = phases.active_set_has_failed(state.known, policy, steps)
        done = solved | hopeless | (steps >= stopping.budget) | (failed & (error <= stopping.tol))
        return done | failed, done

    def of_path() -> tuple[Array, Array]:
        ended = solved | state.progress.has_ended(own, error, steps, stopping, rows.has_cones)
        conflict = ended & state.progress.shows_conflict(error, steps, stopping, rows.has_cones)
        if stopping.log:
            stopping.log.remark(conflict, "infeasible: the dual bound has left the cost behind")
        return ended, ended & (~conflict | (state.phase == Phase.ALL_SOFT))

    return flow.cond(state.on_path, of_path, of_active_set)


def _next_path(rows: Rows, stopping: Stopping, state: _State) -> _State:
    """Begin the interior-point phase, or begin it again with more constraints soft."""
    unfixable = state.known.scale.unfixable
    if stopping.log:
        stopping.log.remark(
            unfixable & ~state.on_path, "infeasible: no input moves a constraint that is broken"
        )
    phase = xp.maximum(state.phase + 1, int(Phase.INTERIOR_POINT) + unfixable.astype(xp.int32))
    iterate = rows.first_iterate(state.known, _bounds(rows, state.known, phase))
    # Each least-violating problem gets a budget of its own.
    spent = xp.where(phase > Phase.INTERIOR_POINT, state.steps - 1, 0)
    return state._replace(
        phase=phase,
        trial=iterate.trial,
        iterate=iterate,
        best=_nothing_yet(state.best.point),
        progress=Progress.until(spent + stopping.budget),
    )


def _step(rows: Rows, warm: Array, state: _State, point: Any) -> _State:
    """The next trial of the same phase: the warm start, a shorter step, or a Newton step."""
    bounds, on_path = _bounds(rows, state.known, state.phase), state.on_path

    def warm_start() -> tuple[Any, Any]:
        return rows.trial_at(warm), state.iterate

    def shortened() -> tuple[Any, Any]:
        iterate = state.iterate.shortened()
        return iterate.trial, iterate

    is_warm = (state.phase == Phase.UNCONSTRAINED) & xp.any(warm != 0)
    trial, iterate = flow.cond(
        flow.cond(on_path, lambda: rows.gained(bounds, state.iterate, point), lambda: ~is_warm),
        lambda: _newton_step(rows, bounds, state, point),
        lambda: flow.cond(on_path, shortened, warm_start),
    )
    phase = xp.maximum(state.phase, int(Phase.ACTIVE_SET))
    return state._replace(phase=phase, trial=trial, iterate=iterate)


def _newton_step(rows: Rows, bounds: Bounds, state: _State, point: Any) -> tuple[Any, Any]:
    """One factorisation serves the active-set step, or the predictor and then the corrector."""
    on_path, dual_above_cost = state.on_path, state.progress.ray > 1
    guess = flow.if_needed(~on_path, lambda: rows.active_set(state.known, bounds, point))
    path = flow.if_needed(on_path, lambda: rows.central_path(bounds, state.iterate, point))
    system = flow.cond(on_path, lambda: path.system, lambda: guess.system)
    solve = rows.solver(state.known, point, system)

    def towards(_: Array, last: tuple[Any, Any, Array]) -> tuple[Any, Any, Array]:
        _, iterate, target = last
        step = solve(flow.cond(on_path, lambda: path.rhs(target), lambda: guess.rhs))

        def along_path() -> tuple[Any, Any, Array]:
            iterate, corrected = path.with_step(target, step, dual_above_cost)
            return iterate.trial, iterate, corrected

        return flow.cond(on_path, along_path, lambda: (guess.trial(step), iterate, target))

    first = state.trial, state.iterate, path and path.no_target
    return flow.fori_loop(0, xp.where(on_path, 2, 1), towards, first)[:2]
