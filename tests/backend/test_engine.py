"""Which engine runs a call, and that each keeps JAX's conventions."""

import ast
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jsisdp as js
from jsisdp.backend import engine, flow
from jsisdp.backend.engine import on_host, on_numpy, program, xp
from jsisdp.backend.indexing import entry, gather
from tests.engines import compilations, compiling
from tests.reference import double_integrator, integrator


def counting(compile_time):
    """A program that adds ones in a loop, and the list of the engines that have run its source."""
    engines = []

    @program(compile_time=compile_time)
    def add(x, count):
        engines.append("numpy" if on_numpy() else "jax")
        return flow.fori_loop(0, count, lambda _, x: x + xp.ones(x.shape), x)

    return add, engines


def test_a_shape_is_compiled_once_it_has_been_used_enough_and_no_other_is():
    add, engines = counting(1000 * engine._SECONDS_A_CALL)
    results = [add(np.zeros(2), np.int64(10)) for _ in range(200)]
    assert all(isinstance(x, jax.Array) and x.tolist() == [10, 10] for x in results)
    assert engines[:50] == ["numpy"] * 50 and engines[-1] == "jax" and engines.count("jax") == 1
    add(np.zeros(3), np.int64(10))
    assert engines[-1] == "numpy"


def test_a_single_long_call_gives_way_to_the_compiler():
    add, engines = counting(0.01)
    assert add(np.zeros(()), np.int64(10**7)) == 10**7
    assert engines == ["numpy", "jax"]


def test_transforms_see_jax_and_disable_jit_sees_numpy():
    add, engines = counting(1.0)
    jax.vmap(add, (0, None))(np.zeros(2), np.int64(1))
    assert engines == ["jax"]
    with compiling():
        add(np.zeros(5), np.int64(1))
        with jax.disable_jit():
            add(np.zeros(5), np.int64(1))
    assert engines == ["jax", "jax", "numpy"]


def test_first_answers_compile_nothing(paper):
    """Every shape here is new, since each has a horizon of its own."""
    cart = double_integrator(horizon=11, x0=[0.2, 0])
    risky = js.Constraint("state", f=[-2, 1], upper=2.3, risk=0.1)
    seen = js.Observer([1, 0], 0.01, disturbance="input")
    with compilations() as found:
        problems = [
            cart.replace(delay=2, x0_cov=0.1),
            cart.replace(x0=[2, 0], moves=[0, 3]),
            paper.replace(horizon=7, cost=js.Cost(1, 1, "riccati", cross=0.1 * np.eye(2))),
            paper.replace(horizon=3, constraints=[risky]),
            js.example("regimes").replace(horizon=2, ambiguity=js.Gelbrich(np.eye(3), 0.1)),
        ]
        results = [js.solve(problem) for problem in problems]
        results += [js.evaluate(problems[2], None, results[2]), js.lqr(js.example("regimes"))]
        for problem, x in ((problems[0], [0.2, 0]), (cart.replace(observer=seen), [0.2])):
            u, controller = js.step(problem, js.start(problem), x, x_ref=[0.1, 0])
            results += [u, controller, controller.plan]
        assert js.guarantee(js.with_terminal(paper.replace(horizon=12))).holds
    assert found == []
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(results))


def steps(problem, controller, count):
    """Through pivots, a conflict, a lost measurement and a new reference."""
    for t in range(count):
        x, x_ref = [[0.5], [9.0], [np.nan], [0.2]][t % 4], [0.1] if t % 3 else None
        u, controller = js.step(problem, controller, x, x_ref=x_ref)
        assert abs(np.asarray(u)) <= 1
    return controller


def test_compile_true_compiles_at_the_start_and_never_again(monkeypatch):
    problem = integrator([js.Box("input", -1, 1), js.Box("state", -2, 2, name="compiled early")])
    with compilations() as found:
        controller = js.start(problem, compile=True)
    assert len(found) >= 2 and np.asarray(controller.time) == 0
    with compilations() as found, compiling():
        with monkeypatch.context() as patch:
            for name in ("loop.advance.answer", "loop.general.act"):
                patch.setattr(f"jsisdp.{name}", lambda *_: pytest.fail("It ran on NumPy."))
            controller = steps(problem, controller, 8)
        _, controller = js.step(problem, controller, [0.5], restart="predicted")
        assert np.asarray(controller.plan.status) == js.Status.SOLVED
    assert found == []


def test_compile_false_never_compiles():
    problem = integrator([js.Box("input", -1, 1), js.Box("state", -2, 2, name="never compiled")])
    with compilations() as found, compiling():
        controller = steps(problem, js.start(problem, compile=False), 4)
        assert np.asarray(controller.plan.status) == js.Status.SOLVED
        steps(problem.replace(horizon=3), controller, 4)
    assert found == []
    with pytest.raises(js.InputError, match="compile is 'yes'"):
        js.start(problem, compile="yes")


def test_a_users_set_gets_jax_arrays_on_either_engine():
    class FirstDoubled(js.DominatedAmbiguity):
        cov: jax.Array

        @property
        def nominal(self):
            return self.cov

        @property
        def greatest(self):
            return self.cov.at[0, 0].multiply(2)

    problem = js.example("regimes").replace(constraints=())
    own = js.solve(problem.replace(ambiguity=FirstDoubled(jnp.eye(3))))
    assert_allclose(own.cost, js.solve(problem.replace(ambiguity=js.Scaled([2, 1, 1]))).cost)


def test_no_kind_of_state_makes_a_compiled_controller_wait():
    problem = integrator([js.Box("input", -1, 1), js.Box("state", -2, 2, name="compiled early")])
    controller, device = js.start(problem, compile=True), jax.devices()[0]
    states = [jnp.full(1, 0.5), jnp.full(1, 9.0), jax.device_put(np.full(1, 0.5), device)]
    with compilations() as found, jax.default_device(device):
        inputs = [js.step(problem, controller, x)[0] for x in states]
    assert found == []
    assert_allclose(inputs[::2], [js.solve(problem, [0.5]).u0] * 2)


def test_an_outer_wish_to_compile_holds_inside_a_smaller_one():
    add, engines = counting(1.0)
    with compiling(), engine.foreseeing(0.1):
        add(np.zeros(2), np.int64(1))
        assert add(np.zeros(2), np.int32(1)).tolist() == [1, 1]  # the same shapes, in another type
    assert "numpy" not in engines


def test_disable_jit_holds_for_every_chunk_of_a_simulation(monkeypatch):
    monkeypatch.setattr("jsisdp.backend.engine.compiled", lambda *_: pytest.fail("It compiled."))
    problem = integrator([js.Box("input", -1, 1, name="for a debugger")])
    with jax.disable_jit():
        runs = js.simulate(problem, [0.5], jax.random.key(0), steps=40, paths=24, chunk=8)
    assert (runs.status == js.Status.SOLVED).all()


def test_a_users_loop_is_compiled_once():
    def in_substeps(x, u, w):
        return jax.lax.fori_loop(0, 4, lambda _, x: x + u / 4, x)

    def run(plant):
        key = jax.random.key(0)
        return js.simulate(integrator(), [1.0], key, steps=6, paths=2, plant=plant).states

    states = run(in_substeps)
    with compilations() as found:
        run(in_substeps)
    assert found == []
    assert_allclose(states, run(None))


def test_a_users_methods_may_be_jitted_and_take_keywords():
    class Wrapped(js.Ambiguity):
        inner: js.Ambiguity

        @property
        def q(self):
            return len(self.inner.nominal.at[0].get())

        @property
        def nominal(self):
            return self.inner.nominal

        @jax.jit
        def worst(self, M, scale=2.0):
            return scale * self.inner.worst(M)

    class Unscaled(Wrapped):
        def worst(self, M):
            return super().worst(M=M, scale=1.0)

    ball = js.Frobenius(np.eye(3), 0.2)
    problem = js.example("regimes").replace(constraints=(), horizon=3, ambiguity=ball)
    assert_allclose(
        js.solve(problem.replace(ambiguity=Unscaled(ball))).cost, js.solve(problem).cost
    )


def test_a_users_plant_may_hold_a_random_key():
    def plant(key, x, u, w):
        return x + u * jax.random.uniform(key)

    key = jax.random.key(1)
    own = jax.tree_util.Partial(plant, key)
    for engine_in_use in (jax.disable_jit, compiling):
        with engine_in_use():
            runs = js.simulate(integrator(), [1.0], key, steps=1, paths=1, plant=own)
        assert_allclose(runs.states[0, 1], 1 + runs.inputs[0, 0] * jax.random.uniform(key))


def test_a_loop_takes_a_set_that_holds_a_random_key():
    class Drawn(js.DominatedAmbiguity):
        key: jax.Array

        @property
        def nominal(self):
            return jnp.eye(1)

        @property
        def greatest(self):
            return jnp.eye(1) + jax.random.uniform(self.key)

    def inputs(ambiguity):
        problem = js.Problem(js.System(A=1, B=1, D=0.5), js.Cost(1, 1, 1), ambiguity, horizon=3)
        runs = js.simulate(problem, [1.0], key, steps=3, paths=1)
        return np.append(runs.inputs, js.step(problem, js.start(problem, [1.0]), [1.0])[0])

    key = jax.random.key(1)
    assert_allclose(inputs(Drawn(key)), inputs(js.Scaled(1.0, 1 + jax.random.uniform(key))))


def conventions(a):
    ranked = flow.vmap(lambda row, all: row - all.sum(), (1, None), 1)(a, a)
    total, sums = flow.scan(lambda c, x: (c + x[0] * x[1],) * 2, a[0], (a, a[:1]), reverse=True)
    empty = flow.each(lambda row: row[:1], a[:0])
    failed = xp.linalg.cholesky(-a)[1, 1], xp.linalg.eigvalsh(a * xp.nan), xp.log(-a) + a / 0
    clipped = entry(a, xp.array(7)), gather(a[0], xp.array([-1, 1, 7]))
    return ranked, total, sums, empty, failed, clipped, xp.linalg.eigvalsh(a)


def test_numpy_keeps_the_conventions_of_jax():
    a = np.array([[2.0, 1], [0, 3]])
    jax.tree.map(
        lambda x, y: assert_allclose(x, y, strict=True),
        on_host(conventions, a),
        jax.jit(conventions)(a),
    )


def updates_in_place(source):
    """Lists and counters may grow in place. On NumPy, an array that did would change for all."""
    for node in ast.walk(ast.parse(source)):
        is_list = isinstance(getattr(node, "value", None), ast.List | ast.ListComp)
        if isinstance(node, ast.AugAssign) and not is_list:
            yield ast.unparse(node.target)


def test_no_code_for_both_engines_updates_an_array_in_place():
    not_arrays = {"arrays", "iterations", "outside", "reasons", "stages"}
    package = Path(js.__file__).parent
    sources = [path.read_text("utf-8") for path in package.rglob("*.py") if path.stem != "engine"]
    found = {name for text in sources if "xp." in text for name in updates_in_place(text)}
    assert found <= not_arrays
    assert list(updates_in_place("M += 1\nrows += [1]")) == ["M"]


WITHOUT_INTERNALS = """
import equinox, jax, jax.extend.core, jax.experimental.xla_metadata
jax.config.update("jax_enable_x64", True)
del jax.extend.core.get_opaque_trace_state, jax.experimental.xla_metadata.set_xla_metadata
del jax.extend.core.unmapped_aval, jax.core.eval_context
import jsisdp as js

problem = js.Problem(js.System(1, 1), js.Cost(1, 1, 1), horizon=1)
first_input = lambda x: js.solve(problem, x).u0[0]
assert first_input(1.0) == js.step(problem, js.start(problem, 1.0), 1.0)[0][0]
assert abs(jax.jit(jax.grad(first_input))(1.0) + 0.5) < 1e-12 > abs(first_input(1.0) + 0.5)
assert "small_call" not in jax.jit(first_input).lower(1.0).as_text()
"""


def test_it_runs_if_jax_loses_its_internals():
    subprocess.run([sys.executable, "-c", WITHOUT_INTERNALS], check=True)
