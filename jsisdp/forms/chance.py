"""What a chance constraint asks of a policy's moments.

Let a row have mean μ and standard deviation σ. By Cantelli's inequality, it exceeds b with
probability at most ε under every law with those moments exactly when

    μ + k σ ≤ b,    k² = (1 - ε) / ε.

So a risk pulls each of the row's bounds in by the margin k σ. A row with no risk has k = 0.
"""

from jaxtyping import Array, Float

from ..backend.engine import xp
from ..backend.indexing import scattered
from ..backend.linalg import mv
from .forms import Bounds, Forms, join
from .moments import Moments, expectation, row_values

Rows = Float[Array, " R"]


def safety_factors(forms: Forms) -> Rows:
    """k, for every row."""
    rows = [row for row, _ in forms.layout.chances]
    return scattered(xp.sqrt((1 - forms.risks) / forms.risks), rows, len(forms.offsets))


def variances(forms: Forms, moments: Moments) -> Rows:
    """σ² for the linear rows, and zero for the quadratic ones, which take no risk."""
    linear = (forms.linear * mv(moments.cov[:, None], forms.linear)).sum(axis=-1)
    return join(linear, xp.zeros(len(forms.quadratic)))


def root(variance: Rows) -> Rows:
    """The deviation for each variance. Where it is zero, so is its derivative."""
    return xp.where(variance <= 0, 0, xp.sqrt(xp.where(variance <= 0, 1, variance)))


def deviations(forms: Forms, moments: Moments) -> Rows:
    """σ."""
    return root(variances(forms, moments))


def tightened(bounds: Bounds, margins: Rows) -> Bounds:
    """The bounds on the rows' means. They cross where the margins are wider than the row's room."""
    return bounds._replace(lower=bounds.lower + margins, upper=bounds.upper - margins)


def excess(forms: Forms, moments: Moments) -> Rows:
    """How far each row's bounds would have to give, with the margin where there is a risk."""
    bounds = forms.bounds
    if forms.layout.chances:
        bounds = tightened(bounds, safety_factors(forms) * deviations(forms, moments))
    return bounds.excess(row_values(forms, moments))


def objective(forms: Forms, moments: Moments) -> Float[Array, ""]:
    """The expected cost, with what the soft constraints charge."""
    return (
        expectation(forms.M, moments).sum() + (forms.bounds.prices * excess(forms, moments)).sum()
    )
