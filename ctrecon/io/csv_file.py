"""Tables for spreadsheets. Every CSV file that ctrecon writes comes from here."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

from ctrecon.io.output import write_text

_FORMULA_SIGNS = ("=", "+", "-", "@")  # a spreadsheet works out a cell that begins with one, even in quotes


def write_csv(path: Path, rows: Iterable[Sequence[object]]) -> None:
    """Numbers keep all their digits, and names stay text."""
    text = io.StringIO()
    csv.writer(text).writerows([_as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    write_text(path, text.getvalue())


def _as_text(name: str) -> str:
    """An apostrophe in front is the spreadsheets' own mark of text."""
    return f"'{name}" if name.lstrip().startswith(_FORMULA_SIGNS) else name
