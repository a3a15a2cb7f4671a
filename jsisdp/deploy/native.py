"""`native`: the exported controller, built with the system's compiler and called from Python."""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

from ..files import replacing
from ..model.observer import Observer
from ..model.problem import Problem
from ..status import InputError, Status
from .export import checked_data, sources, state_bytes

_FLAGS = ("-std=c99", "-O3", "-shared", "-fPIC")
# It runs where it is built, so it may use all of this processor. Rows are too short for 512 bits.
_FOR_THIS_PROCESSOR = ("-march=native", "-ffp-contract=fast", "-mprefer-vector-width=256")
_STATUSES = {int(status): status for status in Status}
_DOUBLE = np.dtype(float)
# Doubles beyond `state_bytes`, for the struct's padding.
_PADDING = 8


class NativeController:
    """Call it with the state, or with an observer the measurement, for the input.

    Unlike the rest of jsisdp it has a state of its own: its warm start, past inputs and estimate.
    So use one for each loop and each thread. `status`, `ok` and `iterations` are of the last call.
    `x_ref`, `u_ref`, `past_inputs` and `estimate` are arrays that may be written between calls.
    """

    def __init__(self, library: ctypes.CDLL, sizes: dict[str, int], state_size: int):
        self._library, self._step, self._code = library, library.controller_step, 0
        self._state = np.zeros(state_size // 8 + _PADDING)
        self._measured, self._input = np.zeros(sizes["MEASURED"]), np.zeros(sizes["INPUTS"])
        self._shape = self._measured.shape
        arrays = self._state, self._measured, self._input
        self._pointers = tuple(ctypes.c_void_p(array.ctypes.data) for array in arrays)
        ends = np.cumsum([sizes[key] for key in ("STATES", "INPUTS", "MEMORY", "ESTIMATED")])
        self._x_ref, self._u_ref, self.past_inputs, self.estimate, rest = np.split(
            self._state, ends
        )
        self._iterations = rest.view(np.intc)
        self.reset()

    def __call__(self, x: Any) -> np.ndarray:
        if type(x) is np.ndarray and x.shape == self._shape and x.dtype is _DOUBLE:
            self._measured[...] = x
        else:
            _write("x", self._measured, x)
        self._code = self._step(*self._pointers)
        return self._input.copy()

    def __reduce__(self) -> Any:
        raise TypeError("A native controller cannot be copied. Call jsisdp.native again.")

    def reset(self) -> None:
        """Begin again, as it was when it was made."""
        self._library.controller_start(self._pointers[0])
        self._code = 0

    @property
    def status(self) -> Status:
        return _STATUSES[self._code]

    @property
    def ok(self) -> bool:
        return self._code == Status.SOLVED

    @property
    def iterations(self) -> int:
        return int(self._iterations[0])

    @property
    def x_ref(self) -> np.ndarray:
        return self._x_ref

    @x_ref.setter
    def x_ref(self, value: Any) -> None:
        _write("x_ref", self._x_ref, value)

    @property
    def u_ref(self) -> np.ndarray:
        return self._u_ref

    @u_ref.setter
    def u_ref(self, value: Any) -> None:
        _write("u_ref", self._u_ref, value)


def _write(field: str, target: np.ndarray, value: Any) -> None:
    try:
        target[:] = np.asarray(value).astype(float, casting="same_kind").reshape(target.shape)
    except (TypeError, ValueError) as error:
        raise InputError(f"{field}: give {len(target)} real numbers.") from error


def native(
    problem: Problem, *, observer: Observer | None = None, max_iterations: int | None = None
) -> NativeController:
    """Build what `export_c` writes, and load it: `u = controller(x)`, then `controller.status`.

    It needs a C compiler: the one that the variable CC names, or else cc, gcc or clang. What it
    builds is kept in your user cache folder, under `jsisdp`.
    """
    data = checked_data(problem, observer, max_iterations)
    library = _built(sources(data, "controller"))
    return NativeController(ctypes.CDLL(str(library)), data.sizes, state_bytes(data))


def _compiler() -> list[str]:
    named = shlex.split(os.environ.get("CC", ""))
    for command in [named] if named else [["cc"], ["gcc"], ["clang"]]:
        if shutil.which(command[0]):
            return command
    raise InputError(
        "native needs a C compiler, and found none. Install gcc or clang (on Debian, apt install "
        "gcc; on macOS, xcode-select --install), or name one in the variable CC."
    )


def _tuned(command: list[str]) -> tuple[list[str], str]:
    """With the flags for this processor, if the compiler takes them; and what tells it from others,
    which may share the cache folder.
    """
    tuned, list_macros = [*command, *_FOR_THIS_PROCESSOR], ["-dM", "-E", "-x", "c", os.devnull]
    probe = subprocess.run([*tuned, *list_macros], capture_output=True, text=True, check=False)
    return (command, platform.machine()) if probe.returncode else (tuned, probe.stdout)


def _built(files: dict[str, str]) -> Path:
    """The shared library, from the cache if it is there and whole."""
    command, processor = _tuned([*_compiler(), *_FLAGS])
    key = hashlib.sha256(f"{files}{command}{platform.system()}{processor}".encode())
    library = Path(platformdirs.user_cache_dir("jsisdp")) / "native" / f"{key.hexdigest()}.so"
    checksum = library.with_suffix(".sha256")
    if library.is_file() and checksum.is_file() and checksum.read_bytes() == _digest(library):
        return library
    with tempfile.TemporaryDirectory() as folder, replacing(library) as scratch:
        for file, text in files.items():
            Path(folder, file).write_text(text, encoding="ascii")
        arguments = [*command, "controller.c", "-lm", "-o", str(scratch)]
        result = subprocess.run(arguments, cwd=folder, capture_output=True, text=True, check=False)
        if result.returncode:
            raise InputError(
                f"native: {command[0]} failed. Name another compiler in the variable "
                f"CC.\n{result.stderr}"
            )
    with replacing(checksum) as scratch:
        scratch.write_bytes(_digest(library))
    return library


def _digest(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).digest()
