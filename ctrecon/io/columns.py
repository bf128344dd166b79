"""The titles of a text table's columns, and the choice of columns by them."""

import csv
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from string import ascii_uppercase

from ctrecon.errors import InputError

COMMENT_MARK = re.compile(r"^\s*(?:[#%!]+|//) ?")
ENERGY = r"(photon\W*)?(energy(?![\W_]*(abs|flu|transf))|e(?![a-z])|[km]?ev\b)"  # how such a column's title begins
# Columns that tell something about the values, and are not values themselves.
_ASIDE = re.compile(r"\b(err|errors?|std|stdev|stddev|sd|sem|deviation|uncertaint(y|ies)|unc|variance|index)\b")
_MOST_LISTED = 16  # columns in a message


def words(title: str) -> str:
    """In lower case, with one space for whatever parts them."""
    return " ".join(re.findall(r"[^\W_]+", title.lower()))


def is_aside(title: str) -> bool:
    return bool(_ASIDE.search(words(title)))


def split_cells(line: str, separator: str) -> list[str]:
    try:
        cells = (
            line.split() if separator == " " else next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        )
    except csv.Error:
        return []
    return [cell.strip().strip("\"'") for cell in cells]


def find_titles(header: Sequence[str], rows: Sequence[str], separator: str, width: int) -> list[str]:
    """A title for each of `width` columns of numbers, empty if there is none. Titles may run over several lines."""
    titles = [""] * width
    for line in (COMMENT_MARK.sub("", line) for line in reversed(header)):
        if not words(line):  # blank, or a rule
            continue
        cells = next((cells for cells in _splits(line, rows, separator, width) if len(cells) == width), None)
        if cells is None or (any(titles) and not re.match(rf"\W*(photon\W*$|{ENERGY})", cells[0].lower())):
            break
        titles = [f"{upper} {lower}".strip() for upper, lower in zip(cells, titles, strict=True)]
    return titles


def _splits(line: str, rows: Sequence[str], separator: str, width: int) -> Iterator[list[str]]:
    """The ways to cut a line into titles, from the most likely."""
    if separator != " ":
        cells, below = split_cells(line, separator), [split_cells(row, separator) for row in rows]
        blank = min(next((n for n, cell in enumerate(row) if cell), 0) for row in below)
        if not any(cells[max(map(len, below)) :]):
            yield cells[blank : blank + width]
    line = re.sub(r"^\W*edge\b[\s,;|]*", "", line.strip(), flags=re.IGNORECASE)
    yield [cell for cell in re.split(r"\s*[\t|]\s*|\s{2,}", line) if cell]
    yield re.split(r"(?<![Tt]ot\.)\s+(?![(\[\s])", line)  # a unit in brackets belongs to the word before it
    yield line.split()


def letter(column: int) -> str:
    """As a spreadsheet names it."""
    return (letter(column // 26 - 1) if column >= 26 else "") + ascii_uppercase[column % 26]


def named_columns(path: Path, names: str, titles: Sequence[str], among: Sequence[int]) -> list[int]:
    """The columns that a user named, by their titles or letters, with commas between several."""
    whole = [n for n in among if titles[n] and words(titles[n]) == words(names)]
    if len(whole) == 1:
        return whole
    chosen = []
    for name in (name.strip() for name in names.split(",")):
        bare = [n for n in among if words(name) and words(re.sub(r"\(.*\)|\[.*\]", "", titles[n])) == words(name)]
        exact = [n for n in among if words(name) and words(titles[n]) == words(name)]
        found = exact or bare or [n for n in among if letter(n) == name.upper()]
        if len(found) != 1:
            raise which_column(path, f"{name!r} names {len(found) or 'no'} columns of values", titles, among)
        chosen += found
    return chosen


def which_column(path: Path, doubt: str, titles: Sequence[str], among: Sequence[int]) -> InputError:
    listed = ", ".join(f"{letter(n)} ({titles[n]})" if titles[n] else letter(n) for n in among[:_MOST_LISTED])
    return InputError(
        f"{path}: {doubt}. There are the columns {listed}{', ...' if len(among) > _MOST_LISTED else ''}. Say which, by "
        f'title or letter after the name of the file, as in "{path.name}:{letter(among[0] if among else 1)}"'
    )
