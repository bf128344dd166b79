"""Tables for spreadsheets. Every CSV file that ctrecon writes comes from here."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from ctrecon.io.output import write_text

# A spreadsheet works out a cell that begins with one of these signs or their wide forms, even in quotes.
# In many countries it also begins a cell after a semicolon, and some do so after a tab or at a new line.
_FORMULA = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[\s\"]*[-=+@\uff0d\uff1d\uff0b\uff20])")


def write_csv(path: Path, rows: Iterable[Sequence[object]]) -> None:
    """Numbers keep all their digits, and names stay text."""
    text = io.StringIO()
    csv.writer(text).writerows([_as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    write_text(path, text.getvalue())


def _as_text(name: str) -> str:
    """An apostrophe in front is the spreadsheets' own mark of text."""
    return _FORMULA.sub("'", name)
