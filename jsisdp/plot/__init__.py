"""Figures. Each function returns a Matplotlib `Figure`, which `save` writes to a file."""

from .canvas import save
from .plane import ellipses, phase_portrait
from .series import bands

__all__ = ["bands", "ellipses", "phase_portrait", "save"]
