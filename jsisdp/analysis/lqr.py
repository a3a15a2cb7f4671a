"""The infinite horizon: the optimal gain with no constraints, and mean-square stability."""

import dataclasses
from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float

from ..backend.codes import first_of
from ..backend.engine import program
from ..forms.stationary import FOREVER, Regulator, decay_rate, endless, last_stage, regulate
from ..model.ambiguity import above_all
from ..model.arrays import shaped, weight
from ..model.problem import Problem, require_problem
from ..model.validity import is_valid
from ..status import Status


class Stability(NamedTuple):
    """Whether E[x x'] decays, and the factor by which it changes each step in the long run."""

    stable: Bool[Array, ""]
    rate: Float[Array, ""]

    def __bool__(self) -> bool:
        return bool(self.stable)


def lqr(problem: Problem, *, cov: Any = None) -> Regulator:
    """The optimal gain with no constraints and no end, at the set's greatest member or at `cov`.

    For a set with no greatest member, it is for a ceiling above the set: P then bounds the cost,
    and K stabilises, under every sequence of members.

    Time-varying data count at their last entries. References and offsets do not change the gain.
    """
    return _regulator(problem, checked_cov(problem, cov))


def stability(problem: Problem, K: Any, *, cov: Any = None) -> Stability:
    """Test u = K x for mean-square stability, at the set's greatest member or at `cov`.

    For a set with no greatest member it is at a ceiling, so "stable" holds for the whole set.
    """
    cov, shape = checked_cov(problem, cov), (problem.system.m, endless(problem).state_size)
    return _stability(problem, shaped("K", getattr(K, "K", K), shape, timed=False), cov)


@program()
def _regulator(problem: Problem, cov: Array | None) -> Regulator:
    """With the status that traced data deserve, which the constructors could not check."""
    W = covariance_for(problem, cov)
    regulator, invalid = regulate(*last_stage(problem, W)), ~is_valid(problem, W, FOREVER)
    status = first_of((invalid, Status.INVALID_INPUT), otherwise=regulator.status)
    return dataclasses.replace(regulator, status=status)


@program()
def _stability(problem: Problem, K: Array, cov: Array | None) -> Stability:
    rate = decay_rate(last_stage(problem, covariance_for(problem, cov))[0], K)
    return Stability(rate < 1, rate)


def checked_cov(problem: Problem, cov: Any) -> Float[Array, "q q"] | None:
    require_problem(problem)
    return None if cov is None else weight("cov", cov, problem.system.q, timed=False)


def covariance_for(problem: Problem, cov: Array | None) -> Float[Array, "q q"]:
    return above_all(problem.ambiguity) if cov is None else cov
