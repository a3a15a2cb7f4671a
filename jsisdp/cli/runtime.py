"""The JAX settings of the command line, which owns its process."""

import os
from pathlib import Path

import platformdirs

from ..files import ensure_writable


def configure_jax() -> None:
    """Turn on float64, and keep compiled programs between runs if there is a place for them."""
    import jax

    jax.config.update("jax_enable_x64", True)
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR") or platformdirs.user_cache_dir("jsisdp")
    try:
        ensure_writable(Path(folder))
    except OSError:
        return
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
