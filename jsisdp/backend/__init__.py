"""The two engines, and everything that exists for XLA's or JAX's sake. None of it knows of control.

| module | why it exists |
|---|---|
| `engine` | `xp`, and the `program` that runs on NumPy until it is worth compiling. Read it first |
| `flow`, `indexing`, `linalg`, `row_loops` | Loops, subscripts and products, on either engine |
| `derivatives`, `codes` | Custom derivative rules and statuses, likewise |
| `numpy_like`, `compiler` | What each engine needs for itself |
| `kernel`, `kernel_primitive` | Compile a small loop to one native function, ten times faster |
| `paths`, `normal` | Arithmetic and Gaussian samples that vectorise along simulated paths |
| `sharding` | The user's `shard_map` and meshes, and paths on several devices |
| `closures` | Users' functions as arguments of a program |
| `part`, `snapshot` | Less time in Python on each call |
| `cache` | JAX's cache of compiled programs |

A change must not break these. The first five fail silently, so `tests/backend` checks them.

1. Both engines give the same answer. So no array is updated in place: on NumPy, `x += y` would
   change every other name for `x`. Nor is `~` applied to a Python bool.
2. The solver compiles as a kernel. A single operation that `kernel_primitive` does not list, such
   as `@`, `argmax` or `sort`, loses that for the whole call. Use `linalg` and `indexing` there.
3. A kernel computes what the plain function does, under every transform.
4. The mark that makes a kernel is XLA's private business. It is never nested, never exported, and
   never used on another device or on a release of JAX that it was not tested with.
5. A key gives the same samples in every release, whatever the chunks and devices.
6. JAX's undocumented attributes are read only in `compiler`, `kernel_primitive`, `sharding` and
   `closures`. Without them, the package is slower or loses its support for meshes, but runs.
7. No flag or setting of the host's JAX is changed, except by `cache`.
"""
