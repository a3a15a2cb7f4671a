"""The second-moment SDP over a whole set: at its vertices, or by cuts until none is violated."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...model.ambiguity import Ambiguity
from ...status import Status
from ..forms import Dynamics, Forms
from ..moments import Moments
from ..solution import Solution, blank
from .job import Job, marked
from .program import relax
from .worst import Room, search


def at_vertices(job: Job) -> Solution:
    """One SDP, for a set that finitely many members dominate."""
    vertices = np.asarray(job.ambiguity.vertices)
    members = np.broadcast_to(vertices, (len(job.guide) - 1, *vertices.shape))
    solution, error = blank(job.forms), np.inf
    # Equalities leave no interior when the noise misses a direction; inequalities always do.
    for tight in (True, False) if len(vertices) == 1 else (False,):
        other, its = job.judged(relax(job.forms, members, job.options.solver, tight=tight))
        if other.status in (Status.SOLVED, Status.INFEASIBLE):
            return other
        if its <= error:
            solution, error = other, its
    return solution


@jax.jit
def _cuts(
    forms: Forms, ambiguity: Ambiguity, moments: Moments, key: Array
) -> Float[Array, "N 2 q q"]:
    """For each step, the most violated member, and a violated one far from it."""
    p = 1 + forms.s

    def at_step(plant: Dynamics, z: Moments, bound: Array, key: Array) -> Array:
        members, lowest = search(ambiguity, Room.at(plant, z, bound), key)
        distance = abs(members - members[:1]).sum(axis=(1, 2))
        return jnp.stack([members[0], members[jnp.argmin(lowest * distance)]])

    plant, z = jax.tree.map(lambda x: x[:-1], (forms.dynamics, moments))
    bounds = moments.cov[1:, 1:p, 1:p]
    return jax.vmap(at_step)(plant, z, bounds, jax.random.split(key, len(bounds)))


def by_cuts(job: Job) -> Solution:
    """Solve for the members so far, add those that the answer breaks most, and repeat."""
    forms, ambiguity, _, options = job
    if ambiguity.vertex_count:
        return at_vertices(job)
    q, N = ambiguity.q, len(job.guide) - 1
    seeds = [ambiguity.worst(jnp.eye(q)), ambiguity.nominal]
    members = np.broadcast_to(np.stack(seeds), (N, 2, q, q))
    best, least, stale, rounds = blank(forms), np.inf, 0, 0
    status = Status.ITERATION_LIMIT
    try:
        while rounds < options.max_iterations:
            rounds += 1
            # Repeating members up to a power of two leaves few shapes to compile.
            width = max(8, 1 << (members.shape[1] - 1).bit_length())
            relaxed = relax(forms, members[:, np.arange(width) % members.shape[1]], options.solver)
            solution, error = job.judged(relaxed)
            if relaxed.moments is None and (
                solution.status == Status.INFEASIBLE or least == np.inf
            ):
                return marked(solution, Status(int(solution.status)), rounds)
            stale = 0 if error < least else stale + 1
            if error < least:
                best, least = solution, error
            if (
                least <= options.tol / 4
                or relaxed.moments is None
                or stale >= (2 if least < options.tol else 8)
            ):
                status = Status(int(best.status))
                break
            cuts = _cuts(forms, ambiguity, relaxed.moments, jax.random.fold_in(options.key, rounds))
            members = np.concatenate([members, cuts], axis=1)
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    return marked(best, status, rounds)
