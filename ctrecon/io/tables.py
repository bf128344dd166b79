"""The one reader of tables of numbers, such as spectra and attenuation, whose first column is energy."""

import re
import unicodedata
from dataclasses import dataclass
from itertools import dropwhile
from pathlib import Path

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io import attenuation
from ctrecon.io.columns import ENERGY, find_titles, is_aside, named_columns, split_cells, which_column, words
from ctrecon.io.text import read_text

_KEV = {"ev": 1e-3, "kev": 1.0, "mev": 1e3}
_NUMBER = re.compile(r"[-+]?(\d+(?:\.\d*)?|\.\d+)([ed][-+]?\d+)?|[-+]?(nan|inf|infinity)", re.IGNORECASE)
_REMARK = re.compile(r"(?!nan$|inf)[^\W\d]", re.IGNORECASE)  # a column of words after the numbers
_ENERGY = re.compile(r"energ|ev\b|^\W*e\b|title|name", re.IGNORECASE)
# NIST's label before an edge's second row: the shell, and in a compound the element.
_EDGE = re.compile(r'^[ "]*((\d+|[A-Z][a-z]?)[ -]+)?[KLMNO]\d?[ "]*(?=[ \t,;|][\s"]*[\d.])')
_TOTAL = re.compile(r"\b(total|tot|sum|all)\b")
_PART_OF_TUBE = re.compile(r"\b(char|characteristic|brems\w*)\b")
_POINT = re.compile(r"\d\.(\d{1,2}|\d{4,})(?!\d)|\.\d+[eE]")  # cannot be a mark between thousands
_THOUSAND = re.compile(r"(?<![\d.])[1-9]\d{0,2}\.\d{3}(?![\d.eE])")  # can be either
# (field separator, decimal mark). The reading that makes numbers of the most lines wins; on a tie, the first.
_DIALECTS = [
    (";", "."),
    (";", ","),
    ("\t", "."),
    ("\t", ","),
    (",", "."),
    (" ", "."),
    (" ", ","),
    (",", ","),
    ("|", "."),
    ("|", ","),
]
_ROWS_SEEN = 200  # to tell which cells the titles stand above


@dataclass(frozen=True)
class Table:
    energies: np.ndarray  # keV, not falling; an edge is listed twice
    values: np.ndarray  # [energy, column]
    unit: str = ""  # of an attenuation


@dataclass(frozen=True)
class _Sheet:
    numbered: np.ndarray  # the rows, each after the number of its line
    header: list[str]  # the lines above them
    titles: list[str]
    separator: str

    @property
    def last_title_line(self) -> str:
        return next((line for line in self.header[::-1] if line.strip()), "")

    @property
    def titles_or_rest(self) -> list[str]:
        """Where spaces leave two titles unparted, all that follows the energy's is the second."""
        line = re.match(rf"\W*{ENERGY}\S*\s*([(\[].*?[)\]])?(?P<rest>.*)", self.last_title_line, re.IGNORECASE)
        return ["", line["rest"].strip()] if line and self.titles == ["", ""] else self.titles


def read_table(
    path: Path,
    kind: str,
    unit: str | None = None,
    *,
    columns: str | None = None,
    bins: int | None = None,
    material: str = "",
    attenuation_unit: str | None = None,
) -> Table:
    """`kind` is "spectrum" (a column for each of the `bins`), "tube" or "attenuation" (one column).

    `unit` is that of the energies. `columns` are the user's choice, by title or letter; otherwise the titles choose.
    """
    sheet = _read_sheet(path, "an energy")
    numbered, titles = sheet.numbered, sheet.titles
    if (numbered[-1, 1:] < 0).any() and len(numbered) > 1:  # an end mark
        numbered = numbered[:-1]
    table = numbered[:, 1:]
    energy, *among = _order(table, titles, sheet.separator, ENERGY)
    if columns:
        chosen = named_columns(path, columns, titles, sorted({*range(len(titles))} - {energy}))
        if kind != "spectrum" and len(chosen) > 1:
            raise which_column(path, "it takes one column", titles, among)
    elif kind == "attenuation":
        chosen = [attenuation.total_column(path, table, sheet.titles_or_rest, among, material)]
    else:
        chosen = _spectrum_columns(path, sheet, among, kind, bins)
    refuse_negative(path, numbered[:, [0, *(n + 1 for n in (energy, *chosen))]])
    table = table[:, [energy, *chosen]]
    if table[0, 0] > table[-1, 0]:
        table = table[::-1]
    table = table[np.argsort(table[:, 0], kind="stable")].clip(0)
    value_unit = ""
    if kind == "attenuation":
        value_unit = attenuation.attenuation_unit(path, titles[chosen[0]], sheet.header, attenuation_unit)
    factor = _kev(path, table, value_unit, unit, f"{titles[energy]} {sheet.last_title_line}")
    return Table(table[:, 0] * factor, table[:, 1:], value_unit)


def _spectrum_columns(path: Path, sheet: _Sheet, among: list[int], kind: str, bins: int | None) -> list[int]:
    """A tube's spectrum is the total of its parts, and the total of a detector's bins is not a bin.

    Where the titles do not bring the columns down to the bins, all are given, for the caller to refuse.
    """
    by_spekpy = path.suffix.lower() == ".spk" or any("spekpy version" in line for line in sheet.header)
    if by_spekpy and len(among) == 2 and bins != 2:
        return among[:1]  # the next holds only its characteristic lines
    wanted = 1 if kind == "tube" else bins
    if wanted is None or len(among) <= wanted:
        return among
    names = {n: words(sheet.titles[n]) for n in among}
    totals = [n for n in among if _TOTAL.search(names[n])]
    others = [n for n in among if n not in totals and not _PART_OF_TUBE.search(names[n])]
    for found in (totals if wanted == 1 else [], others):
        if len(found) == wanted:
            return found
    if kind == "tube":
        raise which_column(path, "it holds several spectra, but a tube has one", sheet.titles, among)
    return among


def refuse_negative(path: Path, numbered: np.ndarray) -> None:
    table = numbered[:, 1:]
    bad = ~(np.isfinite(table) & (table >= -1e-9 * np.abs(np.nan_to_num(table)).max(0))).all(1)
    if bad.any():
        raise InputError(f"{path}, line {numbered[bad.argmax(), 0]:.0f}: a number is negative or not finite")


def read_rows(path: Path, leading: str) -> tuple[np.ndarray, str, str]:
    """The rows, each after the number of its line; the line of titles; and what parts the fields.

    `leading` says what the first column holds.
    """
    sheet = _read_sheet(path, leading)
    return sheet.numbered, sheet.last_title_line, sheet.separator


def lines_of(path: Path) -> list[str]:
    """With one form of each digit, letter and minus sign."""
    return unicodedata.normalize("NFKC", read_text(path)).replace("\u2212", "-").split("\n")


def without_comment(line: str) -> str:
    """A spreadsheet's errors, such as #N/A, are not comments."""
    return re.split(r"(?:^|\s)(?:[%!]|//)|#(?![A-Z/]+[!?0A])", line)[0].strip().strip("\u200b")


def cell_number(cell: str) -> float | None:
    return float(cell.lower().replace("d", "e")) if _NUMBER.fullmatch(cell) else None


def _read_sheet(path: Path, leading: str) -> _Sheet:
    lines = [_EDGE.sub("", line) for line in lines_of(path)]
    bare = [without_comment(line) for line in lines]
    filled = [line for line in bare if line]
    sample = filled[:: max(1, len(filled) // 200)]
    dialect = max(_DIALECTS, key=lambda d: sum(len(_numbers(line, *d) or ()) > 1 for line in sample))
    rows = {n: row for n, line in enumerate(bare) if len(row := _numbers(line, *dialect) or []) > 1}
    if not rows:
        raise InputError(f"{path} holds no table: it needs rows of {leading} and at least one value")
    width = int(np.bincount([len(row) for row in rows.values()]).argmax())
    first = min(n for n, row in rows.items() if len(row) == width)
    above = max((n for n in range(first) if bare[n]), default=0)
    cells = [] if dialect[0] == " " else bare[above].split(dialect[0])[:width]
    # A first row with one bad cell must not pass for a title.
    damaged = len(cells) == width and sum(bool(_numbers(cell, *dialect)) for cell in cells) >= width - 1
    last = max(rows)
    for n in range(above if damaged and not _ENERGY.search(bare[above]) else first, len(bare)):
        # Words may follow the table, and so may a lone number; but within it, a bad row would be lost data.
        lost = n < last and bare[n].strip(',;|\t "-_=+') and not (n > first and bare[n] in bare[:first])
        cut_short = re.match(r"[\"\d.]+\s*[,;\t]", bare[n])
        if len(rows.get(n, ())) != width and (n in rows or lost or cut_short):
            raise InputError(f"{path}, line {n + 1}: expected {width} numbers, but found {lines[n].strip()[:80]!r}")
    numbers = [n for n in rows if n >= first]
    if dialect[1] == "," and any(_POINT.search(bare[n]) for n in numbers):
        for n in numbers:
            if found := _THOUSAND.search(bare[n]):
                raise InputError(
                    f"{path}, line {n + 1}: {found[0]} is ambiguous, as the table has both decimal points and decimal "
                    "commas. Save it with one of them"
                )
    titles = find_titles(lines[:first], [lines[n] for n in numbers[:_ROWS_SEEN]], dialect[0], width)
    return _Sheet(np.array([[n + 1, *rows[n]] for n in numbers]), lines[:first], titles, dialect[0])


def in_order(table: np.ndarray, titles: str, separator: str, leading: str = ENERGY) -> np.ndarray:
    """The column whose title `leading` matches, and then the bins, as far as the line of titles tells."""
    names = split_cells(titles, separator)
    while names and not names[-1]:
        names.pop()
    while len(names) > table.shape[1] and not names[0]:
        names.pop(0)
    return table[:, _order(table, names, separator, leading)] if len(names) == table.shape[1] else table


def _order(table: np.ndarray, titles: list[str], separator: str, leading: str) -> list[int]:
    """The leading column and then those of values: bins by their numbers, and no errors or numbers of rows."""
    columns = list(range(len(titles)))
    named = [n for n in columns if re.match(rf"\W*({leading})", titles[n].lower()) and not is_aside(titles[n])]
    if len(columns) > 2 and not titles[0] and all(titles[1:]) and (np.diff(table[:, 0]) == 1).all():
        columns = columns[1:]  # as pandas and R write them
    # Between spaces, a sentence of two words would pass for titles.
    first = named[0] if len(named) == 1 and (separator != " " or len(titles) > 2) else columns[0]
    others = [n for n in columns if n != first]
    others = [n for n in others if not is_aside(titles[n])] or others
    bins = {n: int(found[1]) for n in others if (found := re.fullmatch(r"bin ?(\d{1,9})", words(titles[n])))}
    if separator != " " and all(n in bins or _TOTAL.search(words(titles[n])) for n in others):
        others.sort(key=lambda n: bins.get(n, np.inf))
    return [first, *others]


def _numbers(line: str, separator: str, decimal: str) -> list[float] | None:
    fields = split_cells(line.replace("\u00a0", " "), separator)
    while fields and (not fields[-1] or (separator != " " and _REMARK.match(fields[-1]))):
        fields.pop()
    grouping, numbers = "," if decimal == "." else ".", []
    for field in dropwhile(lambda field: not field, fields):
        if re.fullmatch(rf"[1-9]\d{{0,2}}([{grouping} \u202f']\d{{3}})+([{decimal}]\d+)?", field) and (
            decimal in field or field.count(grouping) != 1 or "," in (separator, decimal)
        ):
            field = re.sub(f"[{grouping} \u202f']", "", field)
        if (number := cell_number(field.replace(decimal, "."))) is None:
            return None
        numbers.append(number)
    return numbers


def _kev(path: Path, table: np.ndarray, value_unit: str, unit: str | None, titles: str) -> float:
    """The factor to keV: as given, or as the titles say, or the only one that is plausible.

    `value_unit` is that of an attenuation; a spectrum has none.
    """
    if unit is not None:
        return _KEV[unit.lower()]
    energies = table[:, 0]
    if not value_unit:
        top = float(energies[table[:, 1:].any(1)].max(initial=0))
        if not top:
            raise InputError(f"{path}: the spectrum is zero everywhere")
        fits = [name for name, factor in _KEV.items() if 4 <= top * factor <= 25_000]
    else:
        low, top = float(energies.min()), float(energies.max())
        fits = [name for name, k in _KEV.items() if 0.005 <= low * k <= 200 and 8 <= top * k <= 1.1e8]
        # Every material has about 0.1 to 15 cm²/g at 80 keV, and far more at 5 keV.
        values = table[:, 1] * attenuation.MASS_UNITS.get(value_unit, np.nan)
        at = {name: np.interp([5, 80], energies * _KEV[name], values) for name in fits}
        likely = [name for name in fits if 0.1 <= at[name][1] <= 15 and (at[name][0] > 3 or low * _KEV[name] > 5)]
        fits = likely or fits
    named = re.search(r"(?<![a-z/-])([km]?ev)(?![a-z])", titles.lower())
    if named and named[1] in fits:
        return _KEV[named[1]]
    if len(fits) != 1:
        raise InputError(
            f"{path}: energies from {energies.min():g} to {energies.max():g} do not show their unit. "
            'Title the first column with it, as in energy_keV, or set energy_unit = "eV", "keV" or "MeV"'
        )
    return _KEV[fits[0]]
