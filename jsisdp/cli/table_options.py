"""The flags of `read_table` and `read_returns`, for every command that reads a table."""

from typing import Annotated, Any

import typer


def _option(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel="Reading the table")


Columns = Annotated[
    str | None, _option("--columns", "A,B", "The columns of data, by name or by number from 1.")
]
Header = Annotated[
    bool | None, _option("--header/--no-header", "", "Whether the first row holds names.")
]
Skip = Annotated[int, _option("--skip", "N", "Pass over the first N lines.")]
Delimiter = Annotated[
    str | None, _option("--delimiter", "CHAR", "comma, semicolon, tab, space, pipe or a character.")
]
Decimal = Annotated[str, _option("--decimal", "MARK", "The decimal mark: point or comma.")]
Dates = Annotated[str, _option("--dates", "ORDER", "day-first, month-first, year-first or serial.")]
Missing = Annotated[
    str, _option("--missing", "RULE", "drop rows with missing values, or use the previous value.")
]
Duplicates = Annotated[
    str, _option("--duplicates", "RULE", "Of rows with one date, take first or last, or keep all.")
]
Encoding = Annotated[str | None, _option("--encoding", "NAME", "A code page, such as cp1251.")]
Sheet = Annotated[str | None, _option("--sheet", "NAME", "The sheet of a workbook.")]
Values = Annotated[
    str,
    _option("--values", "KIND", "What the table holds: prices, returns, percent, gross or log."),
]
Gaps = Annotated[str, _option("--gaps", "RULE", "keep or drop the returns over gaps in the dates.")]


def split_columns(columns: str | None) -> list[str] | None:
    """The value of `--columns` as `read_table` takes it."""
    return None if columns is None else columns.split(",")
