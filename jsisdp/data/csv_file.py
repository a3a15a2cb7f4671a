"""Write a CSV file that a spreadsheet opens as data."""

import csv
import os
from collections.abc import Iterable, Sequence
from typing import Any

from ..files import replacing


def write_csv(
    path: str | os.PathLike[str], header: Sequence[str], rows: Iterable[Sequence[Any]]
) -> None:
    """Write the file whole or not at all. A name that would run as a formula is quoted as text."""
    names = [f"'{name}" if name.lstrip().startswith(tuple("=+-@")) else name for name in header]
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(names)
        writer.writerows(rows)
