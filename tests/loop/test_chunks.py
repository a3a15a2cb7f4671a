"""Chunks, devices and workers do not change a result."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jsisdp as js
from jsisdp.loop import rollout as rollout_module
from tests import pools

KEY = jax.random.key(0)
GAIN = np.array([[-0.5, -0.2], [0.0, -0.1]])
PAPER = js.example()


def rollout(run=js.rollout, paths=101, **how):
    return run(PAPER, None, KEY, GAIN, steps=6, paths=paths, **how)


def same(a, b):
    jax.tree.map(lambda x, y: assert_allclose(x, y, rtol=1e-12, atol=1e-14), a, b)


def test_a_path_depends_only_on_the_key_and_its_number():
    whole = rollout()
    same(rollout(chunk=17), whole)
    same(rollout(paths=5).states, whole.states[:5])
    assert len(np.unique(whole.cost)) == 101


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg", "threefry2x32"])
def test_so_it_does_with_any_kind_of_key(kind):
    def costs(seed, chunk):
        key = jax.random.key(seed, impl=kind)
        return js.rollout(PAPER, None, key, GAIN, steps=6, paths=101, chunk=chunk).cost

    same(costs(0, 17), costs(0, None))
    assert len(np.unique([costs(0, 17), costs(1, 17)])) == 202


def test_a_streamed_summary_equals_that_of_the_kept_paths():
    same(rollout(js.rollout_summary, chunk=30), js.summarise(PAPER, rollout()))


def test_several_devices(tmp_path):
    script = """if True:
        import sys, jax, jsisdp as js
        from tests.loop.test_chunks import KEY, PAPER, rollout, same
        assert jax.local_device_count() == 3
        same(rollout(js.rollout_summary, chunk=50), js.summarise(PAPER, rollout()))
        js.save(sys.argv[1] + "/rollout.npz", rollout())
        js.save(sys.argv[1] + "/loop.npz", js.simulate(PAPER, None, KEY, steps=3, paths=4))
    """
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_ENABLE_X64": "1"}
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", script, tmp_path], env=settings, cwd=root, check=True)
    same(js.load_result(tmp_path / "rollout.npz"), rollout())
    same(js.load_result(tmp_path / "loop.npz"), js.simulate(PAPER, None, KEY, steps=3, paths=4))


def test_a_process_pool_even_when_its_worker_dies():
    with pools.processes(1) as pool:
        same(rollout(executor=pool, chunk=60), rollout())
        pool.submit(os._exit, 1)
        same(rollout(executor=pool, chunk=60), rollout())
        same(rollout(executor=pool, chunk=60), rollout())


def test_dask_even_when_a_worker_dies(tmp_path):
    parent, flag = os.getpid(), tmp_path / "died"

    def fatal_once(key, shape):
        if os.getpid() != parent and not flag.exists():
            flag.touch()
            os._exit(1)
        return jax.random.normal(key, shape)

    with pools.dask() as executor:
        how = {"steps": 3, "paths": 4, "noise": fatal_once, "chunk": 2}
        remote = js.simulate(PAPER, None, KEY, executor=executor, **how)
    assert flag.exists()
    same(remote, js.simulate(PAPER, None, KEY, **how))


@pytest.mark.parametrize("first_lost", [0, 34])
def test_ctrl_c_returns_the_finished_paths(monkeypatch, first_lost):
    whole, work = rollout(), rollout_module._runs_chunk

    def interrupted(job, first, *rest):
        if first >= first_lost:
            raise KeyboardInterrupt
        return work(job, first, *rest)

    monkeypatch.setattr(rollout_module, "_runs_chunk", interrupted)
    if first_lost == 0:
        with pytest.raises(KeyboardInterrupt):
            rollout(chunk=17)
    else:
        part = rollout(chunk=17)
        assert part.partial
        assert not whole.partial
        same(part.states, whole.states[:34])
