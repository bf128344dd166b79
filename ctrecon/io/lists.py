"""Lists of numbers in text files, such as angles: one to a line, or one column of a table."""

import re
from pathlib import Path

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.columns import find_titles, is_aside, named_columns, split_cells, which_column, words
from ctrecon.io.tables import cell_number, lines_of, without_comment

SUFFIXES = (".txt", ".csv", ".tsv", ".dat")
# For each key, the words that title its column. Those that name the quantity come before those that hint at it.
_ANGLE = (r"angles?|theta|omega|phi|[θωφ]|rot|rotation|winkel", r"deg|degrees?|rad|radians?")
_TITLES = {"angles_deg": _ANGLE, "angles_rad": _ANGLE, "heights_mm": (r"heights?|z", r"mm")}
_UNITS = {"deg": r"deg|degrees?", "rad": r"rad|radians?", "mrad": "mrad", "mm": "mm", "cm": "cm", "m": "m", "µm": "[uμ]m"}
_OTHERS = re.compile(r"\b(time\w*|t|s|ms|sec|seconds|date|file\w*|frame|view|projection|image|no|nr|number|tilt)\b")
_FILE = re.compile(r".*\d.*\.[a-z]\w{1,4}", re.IGNORECASE)
_NEARLY = 1.5  # steps, within which views cover half a turn or a whole one


def read_list(path: Path, column: str | None = None, key: str = "") -> np.ndarray:
    """`column` is the user's choice, by title or letter. `key` is that of the description, which tells what is sought."""
    lines = lines_of(path)
    rows, separator = _rows(path, lines)
    width = len(next(iter(rows.values())))
    titles = find_titles(lines[: min(rows)], [lines[n] for n in rows], separator, width)
    numbers = [[_number(cell) for cell in cells] for cells in zip(*rows.values(), strict=True)]
    among = [n for n, found in enumerate(numbers) if 2 * found.count(None) <= len(found)]
    if column:
        chosen, *more = named_columns(path, column, titles, among)
        if more:
            raise which_column(path, "a list is one column", titles, among)
    else:
        chosen = _choose(path, np.array(numbers, float), titles, among, key)
    for n, value in zip(rows, numbers[chosen], strict=True):
        if value is None:
            raise InputError(f"{path}, line {n + 1}: expected a number, but found {lines[n].strip()[:80]!r}")
    if key in _TITLES:
        _check_unit(path, titles[chosen] or (" ".join(lines[: min(rows)]).strip() if width == 1 else ""), key)
        _check_files(path, list(rows.values()))
    return np.array(numbers[chosen], float)


def _number(cell: str) -> float | None:
    return cell_number(cell.removesuffix("°").strip().replace(",", "."))


def _rows(path: Path, lines: list[str]) -> tuple[dict[int, list[str]], str]:
    """The cells of each line from the first that holds numbers, and what parts them."""
    bare = {n: line for n, text in enumerate(lines) if (line := without_comment(text)).strip(',;|\t "')}
    separator = _separator(list(bare.values()))
    cells = {n: split_cells(lines[n] if separator == "\t" and lines[n].strip() == bare[n] else bare[n], separator) for n in bare}
    numeric = {n: tuple(k for k, cell in enumerate(row) if _number(cell) is not None) for n, row in cells.items()}
    patterns = [pattern for pattern in numeric.values() if pattern]
    if not patterns:
        raise InputError(f"{path} holds no list of numbers")
    usual = max(set(patterns), key=patterns.count)
    first = min(n for n in cells if numeric[n] == usual)
    above = [n for n in cells if n < first]
    if above and numeric[above[-1]] and len(cells[above[-1]]) == len(cells[first]):  # a row with a bad cell, not a title
        first = above[-1]
    rows = {n: row for n, row in cells.items() if n >= first}
    used = [k for k in range(max(map(len, rows.values()))) if any(any(row[k : k + 1]) for row in rows.values())]
    return {n: (row + [""] * used[-1] + [""])[used[0] : used[-1] + 1] for n, row in rows.items()}, separator


def _separator(lines: list[str]) -> str:
    """A lone comma between digits is a decimal mark, unless a title or a steady rise after it shows a second column."""
    body = lines[len(lines) // 2 :]
    for separator in ";\t|":
        if all(separator in line for line in body):
            return separator
    if any(re.search(r"[\d\"]\s+[-+\w\"]", line) and "," not in re.sub(r"\d,\d", "", line) for line in body[:1]):
        spaced = [_number(cell) is not None for cell in body[0].split()]
        if any(spaced):
            return " "
    if not any("," in line for line in body):
        return " "
    pairs = [found for line in lines if (found := re.fullmatch(r'"?[-+]?\d+(?:,(\d+)(e[-+]?\d+)?)?"?', line, re.IGNORECASE))]
    if len(pairs) < len(body) or not pairs[-1].string == lines[-1]:
        return ","
    titled = len(pairs) < len(lines) and re.fullmatch(r"[^,]+,[^,]+", lines[-len(pairs) - 1])
    after = np.array([float(found[1] or np.nan) for found in pairs])
    rising = len(after) > 3 and (np.diff(after) > 0).all() and not any(re.match(r"0\d", found[1]) for found in pairs)
    return "," if (titled and not np.isnan(after).any()) or rising else ";"


def _choose(path: Path, numbers: np.ndarray, titles: list[str], among: list[int], key: str) -> int:
    """The only column of numbers; or the one that its title points to; or for angles, the only one that can be."""
    if not among:
        raise InputError(f"{path} holds no column of numbers")
    if len(among) == 1:
        return among[0]
    left = [n for n in among if not is_aside(titles[n])]
    for pattern in _TITLES.get(key, ()):
        found = [n for n in left if re.search(rf"\b({pattern})\b", _title_words(titles[n]))]
        for narrowed in (
            found,
            [n for n in found if not _OTHERS.search(words(titles[n]))],
            [n for n in found if _stated_units(titles[n]) == [key.rpartition("_")[2]]] if _same(numbers[found]) else [],
        ):
            if len(narrowed) == 1:
                return narrowed[0]
        if found:
            break
    else:
        left = [n for n in left if not _OTHERS.search(words(titles[n]))]
        if len(left) == 1:
            return left[0]
        if key.startswith("angles") and not any(titles):
            degrees = numbers if key == "angles_deg" else np.degrees(numbers)
            turns = [n for n in among if _covers_turn(degrees[n])]
            others = [n for n in among if n not in turns and not _is_counter(numbers[n])]
            if len(turns) == 1 and not any(_could_be_angles(degrees[n]) for n in others):
                return turns[0]
    raise which_column(path, f"nothing tells which column holds the {key.partition('_')[0] or 'values'}", titles, among)


def _same(columns: np.ndarray) -> bool:
    """Whether they are one quantity in several units."""
    scaled = columns / np.abs(columns).max(1, keepdims=True, initial=1e-300)
    return np.allclose(scaled, scaled[:1], 0, 1e-3)


def _covers_turn(degrees: np.ndarray) -> bool:
    span = float(np.ptp(degrees))
    return len(degrees) >= 8 and min(abs(span - 180), abs(span - 360)) <= _NEARLY * span / (len(degrees) - 1)


def _is_counter(values: np.ndarray) -> bool:
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _could_be_angles(degrees: np.ndarray) -> bool:
    """Those of a scan run over a quarter of a turn at least, and are not the readings of a clock."""
    return bool(np.ptp(degrees) >= 90 and np.abs(degrees).min() <= 720 and np.abs(np.diff(degrees)).min() <= 45)


def _title_words(title: str) -> str:
    return words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).replace("°", " deg "))


def _stated_units(title: str) -> list[str]:
    return [unit for unit, pattern in _UNITS.items() if re.search(rf"\b({pattern})\b", _title_words(title))]


def _check_unit(path: Path, title: str, key: str) -> None:
    wanted = key.rpartition("_")[2]
    stated = [unit for unit in _stated_units(title) if unit.endswith("m") == wanted.endswith("m")]
    if stated and wanted not in stated:
        cure = f"Use the key angles_{stated[0]}" if stated[0] in ("deg", "rad") else f"Convert them to {wanted}"
        raise InputError(f"{path}: the title {title[:80]!r} says that the values are in {stated[0]}. {cure}")


def _check_files(path: Path, rows: list[list[str]]) -> None:
    """The rows are taken for the views in order, so they must not name the frames in another."""
    for names in zip(*rows, strict=True):
        if all(map(_FILE.fullmatch, names)):
            places = [[int(p) if n % 2 else p.lower() for n, p in enumerate(re.split(r"(\d+)", name))] for name in names]
            if late := next((n for n in range(1, len(names)) if places[n] < places[n - 1]), 0):
                raise InputError(
                    f"{path} lists {names[late]} after {names[late - 1]}, but frames are read in the order of their "
                    "numbers. Sort the rows that way, or leave out the names if the rows are in the order of the views"
                )
