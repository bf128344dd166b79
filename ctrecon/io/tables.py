"""The one reader of tables of numbers, such as spectra and attenuation, whose first column is energy."""

import csv
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.text import read_text

_KEV = {"ev": 1e-3, "kev": 1.0, "mev": 1e3}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([ed][-+]?\d+)?|[-+]?(nan|inf|infinity)", re.IGNORECASE)
_REMARK = re.compile(r"(?!nan$|inf)[^\W\d]", re.IGNORECASE)  # a column of words after the numbers
_ENERGY = re.compile(r"energ|ev\b|^\W*e\b|title|name", re.IGNORECASE)
_EDGE = re.compile(r"^\s*(\d+\s+)?[KLMN]\d?\s+(?=\d)")  # NIST's label before an edge's second row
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
]


@dataclass(frozen=True)
class Table:
    energies: np.ndarray  # keV, not falling; an edge is listed twice
    values: np.ndarray  # [energy, column]


def read_table(path: Path, kind: str, unit: str | None = None) -> Table:
    """`kind` is "spectrum" or "attenuation", which tells what range of energies is plausible."""
    table, titles, separator = read_rows(path, "an energy")
    if (table[-1, 1:] < 0).any() and len(table) > 1:  # an end mark
        table = table[:-1]
    refuse_negative(path, table)
    table = in_order(table[:, 1:], titles, separator)
    if table[0, 0] > table[-1, 0]:
        table = table[::-1]
    table = table[np.argsort(table[:, 0], kind="stable")].clip(0)
    return Table(table[:, 0] * _kev(path, table, kind, unit, titles), table[:, 1:])


def refuse_negative(path: Path, numbered: np.ndarray) -> None:
    table = numbered[:, 1:]
    bad = ~(np.isfinite(table) & (table >= -1e-9 * np.abs(np.nan_to_num(table)).max(0))).all(1)
    if bad.any():
        raise InputError(f"{path}, line {numbered[bad.argmax(), 0]:.0f}: a number is negative or not finite")


def read_rows(path: Path, leading: str) -> tuple[np.ndarray, str, str]:
    """The rows, each after the number of its line; the line of titles; and what parts the fields.

    `leading` says what the first column holds.
    """
    lines = [
        _EDGE.sub("", line)
        for line in unicodedata.normalize("NFKC", read_text(path)).replace("\u2212", "-").split("\n")
    ]
    bare = [re.split(r"(?:^|\s)(?:[%!]|//)|#(?![A-Z/]+[!?0A])", line)[0].strip().strip("\u200b") for line in lines]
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
    for n in range(above if damaged and not _ENERGY.search(bare[above]) else first, len(bare)):
        # Words may follow the table, and so may a lone number; but within it, a bad row would be lost data.
        lost = n < max(rows) and bare[n].strip(',;|\t "')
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
    titles = next((line for line in lines[:first][::-1] if line.strip()), "")
    return np.array([[n + 1, *rows[n]] for n in numbers]), titles, dialect[0]


def in_order(table: np.ndarray, titles: str, separator: str, leading: str = r"energy|[km]?ev\b") -> np.ndarray:
    """The column whose title `leading` matches, and then the bins by their numbers, as far as the titles tell."""
    names = [title.strip("#\"' ").lower() for title in titles.split(separator)]
    if table.shape[1] > 2 and re.match(r'""?[,;\t]|[,;\t]', titles) and (np.diff(table[:, 0]) == 1).all():
        table, names = table[:, 1:], names[1:]  # an untitled column of row numbers
    while names and not names[-1]:
        names.pop()
    if separator == " " or len(names) != table.shape[1]:
        return table
    named = [n for n, name in enumerate(names) if re.match(rf"\W*({leading})", name)]
    energy = named[0] if len(named) == 1 else 0
    others = [n for n in range(len(names)) if n != energy]
    bins = {n: int(found[1]) for n in others if (found := re.fullmatch(r"bin[ _-]?(\d+)", names[n]))}
    return table[:, [energy, *(sorted(bins, key=bins.__getitem__) if len(bins) == len(others) else others)]]


def _numbers(line: str, separator: str, decimal: str) -> list[float] | None:
    line = line.replace("\u00a0", " ")
    try:
        fields = (
            line.split() if separator == " " else next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        )
    except csv.Error:
        return None
    fields = [field.strip().strip("\"'") for field in fields]
    while fields and (not fields[-1] or (separator != " " and _REMARK.match(fields[-1]))):
        fields.pop()
    while fields and not fields[0]:
        fields.pop(0)
    grouping = "," if decimal == "." else "."
    for n, field in enumerate(fields):
        if re.fullmatch(rf"[1-9]\d{{0,2}}([{grouping} \u202f']\d{{3}})+([{decimal}]\d+)?", field) and (
            decimal in field or field.count(grouping) != 1 or "," in (separator, decimal)
        ):
            field = re.sub(f"[{grouping} \u202f']", "", field)
        fields[n] = field.replace(decimal, ".")
    if not all(_NUMBER.fullmatch(field) for field in fields):
        return None
    return [float(field.lower().replace("d", "e")) for field in fields]


def _kev(path: Path, table: np.ndarray, kind: str, unit: str | None, titles: str) -> float:
    """The factor to keV: as given, or as the first column's title says, or the only one that is plausible."""
    if unit is not None:
        return _KEV[unit.lower()]
    energies = table[:, 0]
    if kind == "spectrum":
        top = energies[table[:, 1:].any(1)].max(initial=0)
        if not top:
            raise InputError(f"{path}: the spectrum is zero everywhere")
        fits = [name for name, factor in _KEV.items() if 4 <= top * factor <= 25_000]
    else:
        low, top = energies.min(), energies.max()
        fits = [name for name, k in _KEV.items() if 0.005 <= low * k <= 200 and 8 <= top * k <= 1.1e8]
        # Every material has about 0.1 to 15 cm²/g at 80 keV, and far more at 5 keV.
        at = {name: np.interp([5, 80], energies * _KEV[name], table[:, 1]) for name in fits}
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
