"""The one place that calls a conic solver, and checks what it returns."""

from .choice import choose
from .gateway import Outcome, solve

__all__ = ["Outcome", "choose", "solve"]
