"""`cache`: keep compiled programs between runs."""

import os
from pathlib import Path
from typing import Any

import jax
import platformdirs

from ..files import ensure_writable
from ..status import InputError


def cache(path: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that the next process waits less. Gives the folder.

    By default that is JAX's cache folder if one is set, and otherwise `jsisdp` in your user cache
    folder. It is safe to delete. It holds code that will be run, so only you should write to it.

    This is the only call that changes JAX's configuration: it turns on JAX's own compilation
    cache, for your programs too.
    """
    from jax.experimental.compilation_cache import compilation_cache

    config: Any = jax.config  # its settings are attributes that a type checker cannot see
    if path is None:
        path = config.jax_compilation_cache_dir or platformdirs.user_cache_dir("jsisdp")
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is {path!r}. Give a folder, or nothing for the default one.")
    folder = Path(path).expanduser().absolute()
    try:
        ensure_writable(folder)
    except OSError as error:
        raise InputError(
            f"path: cannot write in {folder} ({error.strerror or error}). Give another folder."
        ) from error
    config.update("jax_compilation_cache_dir", str(folder))
    config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    compilation_cache.reset_cache()  # it looks for its folder only once
    return folder
