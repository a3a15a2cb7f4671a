"""The JAX settings of the command line, which owns its process."""

import os
import tempfile

import platformdirs


def configure_jax() -> None:
    """Turn on float64, and keep compiled programs between runs if there is a place for them."""
    import jax

    jax.config.update("jax_enable_x64", True)
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    try:
        folder = folder or platformdirs.user_cache_dir("jsisdp", ensure_exists=True)
        os.makedirs(folder, exist_ok=True)  # noqa: PTH103
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
