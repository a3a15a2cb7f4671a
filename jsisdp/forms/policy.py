"""Affine policies: u_t = feedforward_t + gains_t (x_t - mean_t)."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, Int

from ..backend.engine import xp
from ..backend.linalg import mv, padded
from ..checks import on_device, real
from ..model.arrays import at_times, optional, shaped
from ..model.problem import Problem
from ..status import InputError
from .forms import Forms


class Policy(eqx.Module):
    """An affine feedback law. Each array may have a leading time axis, whose last entry holds.

    With more than `d` columns in `gains` and `mean`, it also feeds back past inputs, latest first.
    """

    gains: Float[Array, "*time m s"]
    feedforward: Float[Array, "*time m"]
    mean: Float[Array, "*time s"]

    def __init__(self, gains: Any, feedforward: Any = None, mean: Any = None):
        gains = real("policy.gains", gains)
        m, s = (1, 1, *gains.shape)[-2:]
        self.gains = on_device(shaped("policy.gains", gains, (m, s)))
        self.feedforward = optional("policy.feedforward", feedforward, (m,))
        self.mean = optional("policy.mean", mean, (s,))


def law_at(policy: Policy, times: Int[Any, "*times"], s: int) -> Float[Array, "*times m p"]:
    """K with u = K (1, x), for a state of length `s`."""
    gains = at_times(policy.gains, 2, times)
    offset = at_times(policy.feedforward, 1, times) - mv(gains, at_times(policy.mean, 1, times))
    return padded(xp.concatenate([offset[..., None], gains], -1), (0, s - gains.shape[-1]))


def in_forms(policy: Policy, forms: Forms) -> Float[Array, "T m p"]:
    """The same, for a window's coordinates, which are measured from its references."""
    s, origin = forms.s, forms.origin[:-1]
    K = law_at(policy, xp.arange(len(origin)), s)
    K = K + padded((mv(K[..., 1:], origin[:, :s]) - origin[:, s:])[..., None], (0, s))
    return padded(K, (0, 1), (0, 0), (0, 0))


def as_policy(policy: Any, problem: Problem) -> Policy:
    """The policy of a plan, of a regulator or of a plain gain, checked against `problem`."""
    policy = getattr(policy, "policy", policy)
    policy = policy if isinstance(policy, Policy) else Policy(policy)
    d, m = problem.system.d, problem.system.m
    if policy.gains.shape[-2:] not in ((m, d), (m, problem.state_size)):
        raise InputError(f"policy.gains has shape {policy.gains.shape}. Give shape ({m}, {d}).")
    return policy
