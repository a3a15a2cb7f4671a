"""Pin the engine, and count what XLA compiles."""

import contextlib
import math

import jax

from jsisdp.backend.engine import foreseeing

on_numpy = jax.disable_jit


def compiling():
    return foreseeing(math.inf)


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each program that is compiled, or read from the cache."""
    found = []

    def listener(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            found.append(details)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
