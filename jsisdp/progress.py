"""A progress bar on standard error, for long runs."""

import contextlib
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import Progress


@contextlib.contextmanager
def progress_bar(label: str, total: float | None, show: bool) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the amount done so far. Only a terminal shows the bar."""
    console = Console(stderr=True)
    hidden = not (show and console.is_terminal)
    with Progress(console=console, transient=True, disable=hidden, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda done: bar.update(task, completed=done)
