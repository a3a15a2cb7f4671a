"""`js.cache`, in fresh processes, since it changes JAX's configuration."""

import os
import subprocess
import sys

import pytest

import jsisdp as js

SCRIPT = """
import sys
import jax
import jsisdp as js

jax.config.update("jax_enable_x64", True)
js.cache(sys.argv[1])
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
problem = js.Problem(js.System(1, 1), js.Cost(1, float(sys.argv[2]), "riccati"), horizon=2)
print(jax.jit(js.solve)(problem, 1.0).cost, sum("cache_hits" in event for event in events))
"""


def run(folder, R):
    settings = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-c", SCRIPT, folder, str(R)]
    done = subprocess.run(command, env=settings, capture_output=True, text=True, check=True)
    cost, hits = done.stdout.split()
    # The Riccati equation P = 1 + P R / (P + R).
    assert float(cost) == pytest.approx((1 + (1 + 4 * R) ** 0.5) / 2, rel=1e-10)
    return int(hits)


def test_a_second_process_compiles_nothing_and_a_damaged_file_is_only_a_miss(tmp_path):
    assert run(tmp_path, 1.0) == 0
    assert run(tmp_path, 2.0) == 1
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-100])
    assert run(tmp_path, 3.0) == 0


def test_a_folder_that_cannot_be_written_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(js.InputError, match=r"path: .*another folder"):
        js.cache(tmp_path / "file" / "cache")
