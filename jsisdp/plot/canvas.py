"""What all figures share. They never touch pyplot, so the host's backend and state stay its own."""

import os
import warnings

from matplotlib.figure import Figure

from ..files import replacing


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), dpi=130, layout="constrained")


def literal(text: str) -> str:
    """A user's text as a label: no mathtext, and no leading underscore to hide it from a legend."""
    shown = "".join(c if c.isprintable() else " " for c in text)
    return (" " if shown.startswith("_") else "") + shown.replace("$", r"\$")


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write a figure, whole or not at all."""
    with replacing(path) as scratch, warnings.catch_warnings():
        # A name in a script that the font lacks is drawn as boxes, which is no reason to stop.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(scratch)
