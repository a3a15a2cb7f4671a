"""A tree of arrays copied into one, which is quick to compare, and to pass to a compiled call."""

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
    arrays: tuple[tuple[tuple[int, ...], Any], ...]  # the shape and the type of each leaf

    def __hash__(self) -> int:
        return len(self.arrays)  # every compiled call asks for it

    def __reduce__(self) -> tuple[Any, tuple[Any, Any]]:
        """Equinox's structures do not survive pickling, though trees of them do."""
        return _from_tree, (self.structure.unflatten([0] * len(self.arrays)), self.arrays)


def _from_tree(tree: Any, arrays: Any) -> Shapes:
    return Shapes(jax.tree.structure(tree), arrays)


def shapes_of(tree: Any) -> Shapes:
    leaves, structure = jax.tree.flatten(tree)
    arrays = [(np.shape(x), np.result_type(getattr(x, "dtype", x))) for x in leaves]
    return Shapes(structure, tuple(arrays))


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
        leaves, start = [], 0
        for shape, dtype in self.shapes.arrays:
            end = start + math.prod(shape)
            leaves.append(self.entries[start:end].reshape(shape).astype(dtype))
            start = end
        return self.shapes.structure.unflatten(leaves)

    def equals(self, other: "Snapshot[Tree]") -> Bool[Array, ""]:
        return xp.all(self.shapes == other.shapes and self.entries == other.entries)
