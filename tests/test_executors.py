import time

from jsisdp.executors import in_order
from tests import pools


def test_dask_runs_equal_tasks_apart():
    with pools.dask() as executor:
        first, second = in_order(executor, time.perf_counter_ns, [(), ()])
    assert first != second
