"""Executors whose workers are other processes."""

import contextlib
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

from distributed import Client, LocalCluster


def processes(count=2):
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


@contextlib.contextmanager
def dask():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    # The scheduler serves HTTP even without a dashboard; port 0 keeps test runs from colliding.
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client.get_executor()
