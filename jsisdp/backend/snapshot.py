"""A copy of a tree of arrays, by which a later call can tell whether it has changed."""

import dataclasses
import math
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .engine import xp

Tree = TypeVar("Tree")


@dataclasses.dataclass(frozen=True)
class Shapes:
    """Equal for two trees exactly if one can take the other's place in a compiled loop."""

    structure: Any
    arrays: tuple[tuple[int, ...], ...]  # the shape of each leaf

    def __reduce__(self) -> tuple[Any, tuple[Any, Any]]:
        """Equinox's structures do not survive pickling, though trees of them do."""
        return _from_tree, (self.structure.unflatten([0] * len(self.arrays)), self.arrays)


def _from_tree(tree: Any, arrays: Any) -> Shapes:
    return Shapes(jax.tree.structure(tree), arrays)


def shapes_of(tree: Any) -> Shapes:
    leaves, structure = jax.tree.flatten(tree)
    return Shapes(structure, tuple(map(np.shape, leaves)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(eq=False, repr=False)
class Snapshot(Generic[Tree]):
    """All its entries in one array of floats, which shares no buffer with the tree."""

    entries: Float[Array, " entries"]
    shapes: Shapes = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(tree: Tree) -> "Snapshot[Tree]":
        leaves = [xp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)]
        return Snapshot(xp.concatenate(leaves), shapes_of(tree))

    @property
    def tree(self) -> Tree:
        shapes = self.shapes.arrays
        parts = xp.split(
            self.entries, np.cumsum([math.prod(shape) for shape in shapes[:-1]], dtype=int)
        )
        return self.shapes.structure.unflatten(map(xp.reshape, parts, shapes))

    def equals(self, other: "Snapshot[Tree]") -> Bool[Array, ""]:
        return xp.all(self.shapes == other.shapes and self.entries == other.entries)
