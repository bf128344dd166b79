"""Reads a wedge's thicknesses and transmissions, and lists of thicknesses."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.arguments import as_path, wrong
from ctrecon.io.tables import in_order, read_rows, refuse_negative
from ctrecon.io.text import read_text

_LEAST_THICKNESSES = 3
_MOST_ROWS, _MOST_BINS = 10_000, 256
_MOST_TRANSMISSION = 1.25  # scatter and drift may lift a thin plate a little above 1
_SIGMA = re.compile(r"(?<![a-z])(sigmas?|sig|σ)(?![a-z])|±|\+/-", re.IGNORECASE)  # elsewhere σ may be a cross section


def read_wedge(given: Any) -> tuple[np.ndarray, np.ndarray]:
    """The mm [plate], rising, and the transmissions [plate, bin]."""
    if isinstance(given, str | os.PathLike):
        path = as_path("wedge", given)
        numbered, titles, separator = read_rows(path, "a thickness")
        refuse_negative(path, numbered)
        _check_unit(path, titles)
        titles = _SIGMA.sub("_error_", titles)
        table = in_order(numbered[:, 1:], titles, separator, r"thick|mm\b")
    else:
        table = _numbers("wedge", given, "a file, or rows of a thickness and each bin's transmission")
        if table.ndim != 2 or table.shape[1] < 2:
            raise InputError(f"it needs rows of a thickness and each bin's transmission, not the shape {table.shape}")
    table = table[np.argsort(table[:, 0], kind="stable")]
    mm, transmissions = table[:, 0], table[:, 1:]
    if len(mm) > _MOST_ROWS or transmissions.shape[1] > _MOST_BINS:
        raise InputError(f"its shape is {table.shape}; the limits are {_MOST_ROWS} rows and {_MOST_BINS} bins")
    if transmissions.max() > _MOST_TRANSMISSION:
        raise InputError(
            f"a transmission is {transmissions.max():g}. After the thickness in mm, the columns should be I/I₀ from 0 "
            "to 1: not counts, per cent or −ln T"
        )
    for b, column in enumerate(transmissions.T):
        lit = (column > 0) & (mm > 0)
        if len(np.unique(mm[lit])) < _LEAST_THICKNESSES:
            raise InputError(
                f"bin {b} needs at least {_LEAST_THICKNESSES} thicknesses above zero that let something through"
            )
        depths, logs = mm[column > 0] / mm[column > 0].max(initial=1e-300), np.log(column[column > 0])
        if (depths - depths.mean()) @ (logs - logs.mean()) >= -1e-12:  # the sign of a line's slope through them
            raise InputError(
                f"bin {b} does not fall with the thickness. The columns should be mm and then I/I₀, not −ln T"
            )
    return mm, transmissions


def read_thicknesses(given: Any) -> np.ndarray:
    """From numbers, or from a file with one to a line, all on one line, or in the first column of a table."""
    if not isinstance(given, str | os.PathLike):
        return _numbers("predict", given, "a file or a list of thicknesses").ravel()
    path = as_path("predict", given)
    text = read_text(path).split("\n")
    lines = {n + 1: line.split("#")[0].strip(' \t\u00a0\u200b,;"') for n, line in enumerate(text)}
    lines = {n: line for n, line in lines.items() if line}
    first = min((n for n, line in lines.items() if re.match(r"[-+\u2212]?[.,]?\d", line)), default=None)
    if first is None:
        raise InputError(f"{path} holds no thickness")
    titles = [line for n, line in lines.items() if n < first] or [line for line in text[: first - 1] if line.strip()]
    _check_unit(path, titles[-1] if titles else "")
    rows = {n: _fields(line, alone=n == first == max(lines)) for n, line in lines.items() if n >= first}
    if len(rows) > 1 and len({len(fields) for fields in rows.values()}) > 1:
        raise InputError(f"{path}: its lines differ in their number of values; give one thickness to a line")
    return np.array(
        [_thickness(path, n, f) for n, fields in rows.items() for f in (fields if len(rows) == 1 else fields[:1])]
    )


def _check_unit(path: Path, titles: str) -> None:
    units = re.findall(r"(?<![a-z])([cmuμ\u00b5]m|inch|inches)(?![a-z])", titles.lower())
    if units and "mm" not in units:
        raise InputError(f"{path}: its titles say {units[0]}, but thicknesses should be in mm")


def _fields(line: str, alone: bool) -> list[str]:
    if re.fullmatch(r"\d+,\d+", line) and not alone:
        return [line.replace(",", ".")]
    if re.search(r"[;\t]", line):
        return [field.strip(' "').replace(",", ".") for field in re.split(r"[;\t]+", line)]
    return re.split(r'[,\s"]+', line)


def _thickness(path: Path, line: int, field: str) -> float:
    try:
        if 0 <= (mm := float(field)) < np.inf:
            return mm
    except ValueError:
        pass
    raise InputError(f"{path}, line {line}: {field[:40]!r} is not a thickness in mm")


def _numbers(name: str, given: Any, wanted: str) -> np.ndarray:
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        raise wrong(name, wanted, given) from None
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError("a number is negative or not finite")
    return values
