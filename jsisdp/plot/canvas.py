"""What all figures share. They never touch pyplot, so the host's backend and state stay its own."""

import os
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..files import replacing
from ..status import InputError, one_of


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), dpi=130, layout="constrained")


def literal(text: str) -> str:
    """A user's text as a label: no mathtext, and no leading underscore to hide it from a legend."""
    shown = "".join(c if c.isprintable() else " " for c in text)
    return (" " if shown.startswith("_") else "") + shown.replace("$", r"\$")


def save(path: str | os.PathLike[str], figure: Figure) -> None:
    """Write a figure, whole or not at all."""
    if not isinstance(figure, Figure):
        raise InputError("figure: give a Matplotlib Figure. The path comes first.")
    kind = Path(path).suffix[1:].lower() or "png"
    one_of("the figure's file type", kind, figure.canvas.get_supported_filetypes())
    with replacing(path) as scratch, warnings.catch_warnings():
        # A name in a script that the font lacks is drawn as boxes, which is no reason to stop.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(scratch, format=kind)


def state_label(index: int, letter: str = "x") -> str:
    return f"${letter}_{{{index + 1}}}$"


def readable_range(paths: np.ndarray) -> tuple[float, float]:
    """Axis limits for paths (first axis) over time (second), which a runaway few do not set."""
    low, high = np.clip(np.quantile(paths, [0.02, 0.98], axis=0), -1e100, 1e100)
    margin = 0.12 * (high.max() - low.min()) or 0.1 * abs(high.max()) or 1.0
    return low.min() - margin, high.max() + margin
