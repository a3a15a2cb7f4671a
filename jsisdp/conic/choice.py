"""Which solver runs, and with what options.

The solver is always named: left to itself, CVXPY picks an installed MOSEK even with no licence.
"""

import functools
from typing import Any

import cvxpy as cp

from ..status import InputError, one_of


@functools.cache
def _installed() -> tuple[str, ...]:
    return tuple(cp.installed_solvers())


@functools.cache
def mosek_is_licensed() -> bool:
    """Whether MOSEK is installed and will solve: it checks its licence only then."""
    try:
        import mosek
    except ImportError:
        return False
    try:
        with mosek.Task() as task:
            task.appendvars(1)
            task.optimize()
    except mosek.Error:
        return False
    return True


def choose(solver: str | None = None) -> str:
    """The CVXPY name of the solver to use: the user's, else licensed MOSEK, else Clarabel."""
    if solver is None:
        return cp.MOSEK if mosek_is_licensed() else cp.CLARABEL
    name = str(solver).upper()
    if name == cp.MOSEK and not mosek_is_licensed():
        raise InputError(
            "solver: MOSEK is not installed or has no licence. Install the 'mosek' extra and put "
            "the licence at ~/mosek/mosek.lic, or leave solver unset to use Clarabel."
        )
    return name if name == cp.MOSEK else one_of("solver", name, _installed())


def options_for(name: str, accuracy: float) -> list[dict[str, Any]]:
    """Solver options, to be tried in turn until one gives a verdict."""
    if name == cp.SCS:
        return [{"eps_abs": accuracy, "eps_rel": accuracy}]
    if name != cp.CLARABEL:
        return [{}]
    base: dict[str, Any] = dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), accuracy)
    # With chordal decomposition, Clarabel calls 18.0568 optimal on SDPLIB's control1 (17.7846).
    base["chordal_decomposition_enable"] = False
    return [base, base | {"equilibrate_enable": False, "max_step_fraction": 0.9}]
