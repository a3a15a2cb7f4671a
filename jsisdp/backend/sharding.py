"""Run under the user's `shard_map` and meshes, and share paths among the local devices."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Int


def on_any_mesh(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn`, made fit for `jax.shard_map` and explicit mesh axes. Anywhere else it is `fn` itself.

    Both record in a value's type how it lies on the devices, and refuse a loop whose state changes
    type, as one that starts from a constant does. So `fn` runs where those types are not kept.
    It must not communicate between devices, and must get every traced value as an argument.

    Put it beneath `jax.jit`, where it costs nothing at run time.
    """

    @functools.wraps(fn)
    def call(*args: Any) -> Any:
        varying, explicit = _layout_of(args)
        if not varying and not explicit:
            return fn(*args)
        traced, rest = eqx.partition(args, lambda x: isinstance(x, jax.core.Tracer))

        def of_traced(traced: Any) -> Any:
            return call(*eqx.combine(traced, rest))

        if varying:
            return _as_if_not_varying(of_traced, traced, varying)
        return _with_automatic_axes(of_traced, traced, explicit[0])

    return call


def _layout_of(tree: Any) -> tuple[frozenset[Any], list[Any]]:
    """The mesh axes over which these values vary, and their meshes that have explicit axes."""
    try:
        types = _traced_types(tree)
        varying = frozenset().union(*(each.manual_axis_type.varying for each in types))
        return varying, [each.sharding.mesh for each in types if each.sharding.mesh.explicit_axes]
    except AttributeError:  # a JAX that keeps these elsewhere must still run off a mesh
        return frozenset(), []


def _with_automatic_axes(fn: Callable[[Any], Any], traced: Any, mesh: Any) -> Any:
    """XLA places the values inside `fn`. Its results are whole, but for any axis under `vmap`."""
    with jax.sharding.use_abstract_mesh(mesh):
        automatic = jax.sharding.auto_axes(
            fn, axes=mesh.explicit_axes, out_sharding=PartitionSpec()
        )
        return automatic(traced)


def _as_if_not_varying(fn: Callable[[Any], Any], traced: Any, axes: frozenset[Any]) -> Any:
    """`fn` sees arguments that seem the same on every device. Its results vary over `axes`."""

    def varying(x: Array) -> Array:
        return jax.lax.pcast(x, tuple(axes - jax.typeof(x).manual_axis_type.varying), to="varying")

    def local(traced: Any) -> Any:
        return _declared(fn(_declared(traced, frozenset())), axes)

    # No value of the wrong type may leave `local`, for JAX would take one device's copy for all.
    # `jit` keeps an eager `shard_map` out, and `checkpoint` keeps in what `grad` would save.
    with jax.disable_jit(False):
        return jax.jit(jax.checkpoint(local))(jax.tree.map(varying, traced))


def across_devices(
    fn: Callable[[Int[Array, " paths"]], Any], first: Any, size: int, inputs: Any
) -> Any:
    """`fn` of `size` path numbers from `first`, shared out among the devices along a first axis.

    `inputs` is what else `fn` reads. If the user has put any of it on a mesh, the devices are
    theirs to divide, and the paths stay together.
    """
    meshes = [jax.sharding.get_abstract_mesh(), *(x.sharding.mesh for x in _traced_types(inputs))]
    devices = jax.local_devices()
    if len(devices) == 1 or not all(mesh.empty for mesh in meshes):
        return fn(first + jnp.arange(size))
    numbers = first + jnp.arange(math.ceil(size / len(devices)) * len(devices))
    mesh, split = Mesh(np.array(devices), ("paths",)), PartitionSpec("paths")
    return jax.shard_map(fn, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)(numbers)


def _traced_types(tree: Any) -> list[Any]:
    return [jax.typeof(x) for x in jax.tree.leaves(tree) if isinstance(x, jax.core.Tracer)]


def _declared(tree: Any, axes: frozenset[Any]) -> Any:
    """The same values, with types that say that they vary over exactly these mesh axes."""
    return jax.tree.map(lambda x: _declare().bind(x, axes=axes), tree)


def _declared_type(aval: Any, *, axes: frozenset[Any]) -> Any:
    sharding = aval.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    return aval.update(
        sharding=sharding, manual_axis_type=jax.sharding.ManualAxisType(varying=axes)
    )


def _declare_cotangent(cotangent: Any, x: Any, *, axes: frozenset[Any]) -> list[Any]:
    return [_declare().bind(cotangent, axes=x.aval.manual_axis_type.varying)]


@functools.cache
def _declare() -> Any:
    """The identity, which changes only a type. Unlike `pcast`, its transpose sums nothing."""
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    declare = Primitive("jsisdp_declare_varying")
    declare.def_abstract_eval(_declared_type)
    ad.deflinear2(declare, _declare_cotangent)
    batching.defvectorized(declare)
    mlir.register_lowering(declare, lambda context, x, *, axes: [x])
    return declare
