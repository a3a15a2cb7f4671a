"""The command line. JAX is imported only once a command runs, so that `--help` is instant.

Exit codes: 0 done, 1 not solved, 2 bad input.
"""

import _thread
import functools
import sys
import threading
from collections.abc import Callable
from typing import Any

import typer

from ..status import InputError
from .fit import fit
from .output import say
from .runtime import configure_jax
from .simulate import demo, simulate
from .solve import solve
from .track import track

app = typer.Typer(
    help="Distributionally robust MPC of linear systems with multiplicative noise.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _guarded(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def run(*args: Any, **kwargs: Any) -> None:
        try:
            configure_jax()
            command(*args, **kwargs)
        except InputError as error:
            say(f"error: {error}", error=True)
            raise typer.Exit(2) from None
        except KeyboardInterrupt:
            say("Interrupted before there was any result.", error=True)
            raise typer.Exit(130) from None

    return run


for _command in (demo, solve, simulate, fit, track):
    app.command()(_guarded(_command))


def _repeat_interrupt(lost: Any) -> None:
    """Python drops a Ctrl-C that lands in JAX's garbage-collection hook, so send it again."""
    if lost.exc_type is KeyboardInterrupt:
        threading.Timer(0.02, _thread.interrupt_main).start()
    else:
        sys.__unraisablehook__(lost)


def main() -> None:
    sys.unraisablehook = _repeat_interrupt
    # A console in a legacy code page must not choke on a name or a Greek letter.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    app()
