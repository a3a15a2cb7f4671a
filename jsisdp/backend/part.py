"""The base of a problem and of its parts."""

from typing import Any, TypeVar

import equinox as eqx


class Part(eqx.Module):
    """A module whose attributes are read at plain Python's speed.

    Equinox inspects every attribute as it is read, to make bound methods pytrees. None of these
    methods is passed as data, and the inspections would be a fifteenth of a small solve's time.
    """

    __getattribute__ = object.__getattribute__


_Module = TypeVar("_Module", bound=eqx.Module)


def replaced(module: _Module, **changes: Any) -> _Module:
    """`dataclasses.replace`, without Equinox's checks, which would take as long as a step."""
    copy = object.__new__(type(module))
    copy.__dict__.update(module.__dict__, **changes)
    return copy
