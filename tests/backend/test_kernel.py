"""Kernels: that they change no result, and that the solver really is one."""

import re

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import jsisdp as js
from jsisdp.backend.kernel import kernel
from jsisdp.loop.limits import limits_at, project
from jsisdp.solvers.condensed.prepared import attempt, prepare, window_at
from jsisdp.solvers.stopping import Stopping

MARK = "xla_cpu_small_call"


def plain(x, ignored, y):
    return jax.lax.scan(lambda c, a: (c * a + y, c.sum()), x, jnp.arange(4.0))[1]


def marks(fn, *args):
    return jax.jit(fn).lower(*args).as_text().count(MARK)


def functions_of(fn, *args):
    """The text of each function in the lowered program, by name."""
    bodies = jax.jit(fn).lower(*args).as_text().split("func.func")[1:]
    return {re.search(r"@([^(]+)", body)[1]: body for body in bodies}


def calls(body):
    return [(name, MARK in rest) for name, rest in re.findall(r"call @([^(]+)(.*)", body)]


def reached(code, name):
    """The text of a function, and of those that it calls without a mark."""
    yield code[name]
    for callee, is_marked in calls(code[name]):
        if not is_marked:
            yield from reached(code, callee)


def test_a_kernel_is_the_plain_function_under_every_transform():
    def transformed(fn):
        x, y = jnp.arange(6.0).reshape(2, 3), jnp.linspace(1, 2, 5)
        nested = jax.vmap(jax.vmap(fn, (1, None, None)), (None, None, 0))
        return nested(x, y, y), jax.grad(lambda x: nested(x, y, y).sum())(x)

    expected, found = transformed(plain), jax.jit(lambda: transformed(kernel(plain)))()
    jax.tree.map(assert_allclose, found, expected)


def test_only_supported_operations_are_marked_and_the_mark_can_be_turned_off(monkeypatch):
    arguments = jnp.ones(3), 1.0, 1.0
    assert marks(kernel(lambda x, *_: jnp.sort(x)), *arguments) == 0
    assert marks(kernel(plain), *arguments) == 1
    monkeypatch.setenv("JSISDP_NO_KERNELS", "1")
    assert marks(kernel(plain), *arguments) == 0


@pytest.mark.parametrize("outside_first", [True, False])
def test_a_jitted_kernel_is_marked_outside_another_and_not_inside(outside_first):
    inner = jax.jit(lambda x: kernel(plain)(x, 1.0, 1.0))
    outer = kernel(lambda x: 2 * inner(x))

    def both(x):
        return inner(x) + outer(x) if outside_first else outer(x) + inner(x)

    x = jnp.arange(3.0)
    code = functions_of(both, x)
    marked = [name for body in code.values() for name, is_marked in calls(body) if is_marked]
    assert len(marked) == 2
    assert not any(MARK in body for name in marked for body in reached(code, name))
    assert_allclose(jax.jit(both)(x), 3 * plain(x, 1.0, 1.0))


def loops_outside_kernels(fn, *args):
    """The loops that XLA's runtime would run one operation at a time. `fn` must have some loop."""
    code = functions_of(fn, *args)
    assert any("stablehlo.while" in body for body in code.values())
    return sum(body.count("stablehlo.while") for body in reached(code, "main"))


def test_the_real_solver_compiles_as_kernels(paper):
    """One `@` in place of `mm`, anywhere in the solver, leaves its loops outside.

    Beside the pivots' library products, the loop of proximal rounds may be there.
    """
    linear = paper.replace(constraints=[js.Box("input", -1, 1), js.Box("rate", -1, 1, penalty=9)])
    assert [loops_outside_kernels(js.solve, problem) for problem in (paper, linear)] == [0, 1]


def test_the_pivots_are_one_kernel_even_with_many_rows(paper):
    """Their loops only slice the large arrays, and are three times slower outside a kernel."""
    problem = paper.replace(
        constraints=[js.Box("state", -9, 9), js.Box("input", -1, 1)], horizon=400
    )

    def of_an_attempt():
        prepared = prepare(problem)
        window, working = window_at(prepared, problem, 0), prepared.empty_working_set()
        return prepared.matrices, window, working, problem.x0, None, Stopping(1e-6, 150)

    arguments = jax.eval_shape(of_an_attempt)
    assert arguments[0].hessian.shape == (1600, 1602)
    assert loops_outside_kernels(kernel(attempt), *arguments) == 0


def test_the_projection_on_input_limits_is_one_kernel(paper):
    rules = [js.Constraint("input", H=jnp.eye(2), upper=1), js.Box("rate", -1, 1)]
    limits = limits_at(paper.replace(constraints=rules), 0)
    assert loops_outside_kernels(project, limits, jnp.ones(2), jnp.ones(2)) == 0
