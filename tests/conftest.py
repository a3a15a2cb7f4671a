import gc
import os
import tempfile

os.environ["MPLBACKEND"] = "Agg"
# What is compiled here runs only a few times, so XLA need not optimise it. `test_both_engines.py`
# has the solvers as users compile them.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false "
    "--xla_disable_hlo_passes=tree_reduction_rewriter,while-loop-invariant-code-motion,"
    "simplify-while-loops",
)
# Each worker has a core of its own, and threads that wait for another would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The command line keeps compiled programs, and must not do so in the user's own cache.
_CACHE = tempfile.TemporaryDirectory()
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", _CACHE.name)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.15")

os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # they only slow XLA down here
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # each new process would compile the package again

import jax  # noqa: E402
import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402
from hypothesis.internal.conjecture import providers  # noqa: E402

import jsisdp as js  # noqa: E402
from jsisdp.backend import engine  # noqa: E402

# Unoptimised, a program compiles in a third of the time, and so pays that much sooner.
engine._SECONDS_A_CALL *= 3
gc.set_threshold(50_000)  # tracing makes many objects, and little garbage

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
# Hypothesis also draws the literals of whichever modules are imported, and has no setting for that.
# The examples would then depend on which tests a worker had run before.
if hasattr(providers, "_get_local_constants"):
    providers._get_local_constants = providers.Constants


def pytest_collection_modifyitems(items):
    """The slowest files go first, so that no worker is left with one at the end."""
    items.sort(key=lambda item: item.path.parent.name not in ("tests", "control", "loop"))


def pytest_unconfigure():
    _CACHE.cleanup()


@pytest.fixture(scope="session")
def paper():
    return js.example("paper")
