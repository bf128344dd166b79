"""Lists of numbers in text files, such as angles: one to a line, or one column of a table."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.columns import find_titles, is_aside, letter, named_columns, split_cells, which_column, words
from ctrecon.io.tables import cell_number, lines_of, without_comment

SUFFIXES = (".txt", ".csv", ".tsv", ".dat")
# For each key, the words that title its column. Those that name the quantity come before those that hint at it.
_ANGLE = (r"angles?|theta|omega|phi|[θωφ]|rot|rotation|winkel", r"deg|degrees?|rad|radians?")
_TITLES = {"angles_deg": _ANGLE, "angles_rad": _ANGLE, "heights_mm": (r"heights?|z", r"mm")}
_UNITS = {
    "deg": r"deg|degrees?",
    "rad": r"rad|radians?",
    "mm": "mm",
    "cm": "cm",
    "m": "m",
    "µm": "[uμ]m",
}
_OTHERS = re.compile(r"\b(time\w*|t|s|ms|sec|seconds|date|file\w*|frame|view|projection|image|no|nr|number|tilt)\b")
# Multiples of a unit, as in mdeg or "0.01 deg", and units that are not converted.
_OTHER_UNIT = re.compile(
    r"(?<![a-z])((m|milli|[uμ]|micro|c|centi)[ -]?(deg(rees?)?|rad(ians?)?|°)|arc[ -]?(min|sec)[a-z]*|gons?|gradians?"
    r"|nm|inch(es)?|microns?)(?![a-z])"
    r"|[(\[] ?(0?\.0*1|1e-\d|1/10+|10\^?-\d) ?(deg[a-z]*|rad[a-z]*|°|mm) ?[)\]]"
    r"|(deg[a-z]*|rad[a-z]*|°|mm) ?[x×*/] ?10+\b"
)
# Where a title has its unit: "angle (unit)", "angle / unit", or "angle_unit" for what a motor counts.
_UNIT_PLACE = re.compile(
    r"(?:^\W*\w+|angles?|theta|rotation|position|heights?)"
    r"(?: *[(\[] *(?:in )?([^\s\d()\[\]]+) *[)\]]| */ *([a-z]+)$"
    r"|[ _](?:in[ _])?(steps|counts|ticks|turns|revs?|grad)$)"
)
_REMARKS = r"measured|actual|nominal|set|readback|encoder|corrected|c?cw|(anti|counter)?clockwise|float|double"
_VIEW_NUMBER = re.compile(r"(frame|view|proj|projection|image|img)s? ?(no|nr|num|number|index|idx|id)?")
_ANY_NUMBER = re.compile(r"(no|nr|num|number|index|idx|id|n|i)?")
_FILE = re.compile(r".*\d.*\.[a-z]\w{1,4}", re.IGNORECASE)
_WITH_COMMA = re.compile(r'"?[-+]?\d+(?:,(\d+))?(?:[eE][-+]?\d+)?°?"?')
_NEARLY = 1.5  # steps, within which views cover half a turn or a whole one


def read_list(path: Path, column: str | None = None, key: str = "") -> np.ndarray:
    """`column` is the user's choice, by title or letter. The description's `key` tells what is sought."""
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
    values = np.array(numbers, float)
    if key not in _TITLES:
        return values[chosen]
    _check_unit(path, titles[chosen] or (" ".join(lines[: min(rows)]).strip() if width == 1 else ""), key)
    order, cells = _order_of_views(path, values, titles, [n for n in among if n != chosen]), list(rows.values())
    _check_files(path, [cells[n] for n in order])
    return values[chosen, order]


def _number(cell: str) -> float | None:
    return cell_number(cell.removesuffix("°").strip().replace(",", "."))


def _rows(path: Path, lines: list[str]) -> tuple[dict[int, list[str]], str]:
    """The cells of each line from the first that holds numbers, and what parts them."""
    bare = {n: line for n, text in enumerate(lines) if (line := without_comment(text)).strip(',;|\t "')}
    separator = _separator(list(bare.values()))
    cells = {n: split_cells(lines[n][: lines[n].find(line)] + line, separator) for n, line in bare.items()}
    numeric = {n: tuple(k for k, cell in enumerate(row) if _number(cell) is not None) for n, row in cells.items()}
    patterns = Counter(pattern for pattern in reversed(numeric.values()) if pattern)
    if not patterns:
        raise InputError(f"{path} holds no list of numbers")
    first = min(n for n in cells if numeric[n] == patterns.most_common(1)[0][0])
    above = max((n for n in cells if n < first), default=first)
    if numeric[above] and len(cells[above]) == len(cells[first]):  # a row with a bad cell, and not a title
        first = above
    last = max(n for n in cells if re.search(r"\d|nan|inf", bare[n]))  # words may follow the list
    rows = {n: row for n, row in cells.items() if first <= n <= last}
    used = sorted({k for row in rows.values() for k, cell in enumerate(row) if cell})
    return {n: (row + [""] * used[-1] + [""])[used[0] : used[-1] + 1] for n, row in rows.items()}, separator


def _separator(lines: list[str]) -> str:
    """As the later lines show it, which are not titles. A single column is given a separator that it lacks."""
    body = lines[len(lines) // 2 :]
    for separator in ";\t|":
        if all(separator in line for line in body):
            return separator
    if not any("," in line for line in body):
        return " "
    if all(_WITH_COMMA.fullmatch(line) for line in body):
        return "," if _is_two_columns(lines) else ";"
    decimal = all(_WITH_COMMA.fullmatch(word) for line in body for word in line.split() if "," in word)
    return " " if decimal and all(" " in line for line in body) else ","


def _is_two_columns(lines: list[str]) -> bool:
    """Of lines such as 12,5. The comma is a decimal mark, unless a title or a steady rise shows a second column."""
    after = [found[1] for line in lines if (found := _WITH_COMMA.fullmatch(line))]
    if not all(after) or any(re.match(r"0\d", digits) for digits in after):
        return False
    titles = lines[-len(after) - 1].split(",") if len(after) < len(lines) else []
    titled = len(titles) == 2 and any(is_aside(title) or _OTHERS.search(words(title)) for title in titles)
    return titled or (len(after) > 3 and bool((np.diff(np.array(after, float)) > 0).all()))


def _choose(path: Path, numbers: np.ndarray, titles: list[str], among: list[int], key: str) -> int:
    """The only column of numbers; or the one that its title points to; or for angles, the only one that can be."""
    if not among:
        raise InputError(f"{path} holds no column of numbers")
    if len(among) == 1:
        (only,) = among
        if key in _TITLES and _VIEW_NUMBER.fullmatch(words(titles[only])) and _is_counter(numbers[only]):
            raise which_column(path, "its only column of numbers counts the views", titles, among)
        return only
    left = [n for n in among if not is_aside(titles[n])]
    for pattern in _TITLES.get(key, ()):
        if found := [n for n in left if re.search(rf"\b({pattern})\b", _title_words(titles[n]))]:
            left = found
            break
    plain = [n for n in left if not _OTHERS.search(words(titles[n]))]
    in_unit = [n for n in left if _stated_units(titles[n]) == [key.rpartition("_")[2]] and _same(numbers[left])]
    untitled = _turning(numbers, among, key) if key.startswith("angles") and not any(titles) else []
    for found in (plain, in_unit, untitled):
        if len(found) == 1:
            return found[0]
    raise which_column(path, f"nothing tells which column holds the {key.partition('_')[0] or 'values'}", titles, among)


def _turning(numbers: np.ndarray, among: list[int], key: str) -> list[int]:
    """The columns that cover half a turn or a whole one, provided that no other can be angles."""
    degrees = numbers if key == "angles_deg" else np.degrees(numbers)
    turns = [n for n in among if _covers_turn(degrees[n])]
    others = [n for n in among if n not in turns and not _is_counter(numbers[n])]
    return [] if any(_could_be_angles(degrees[n]) for n in others) else turns


def _same(columns: np.ndarray) -> bool:
    """Whether they are one quantity in several units."""
    with np.errstate(invalid="ignore"):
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
    if unknown := _unknown_unit(title, key, bool(stated)):
        raise InputError(
            f"{path}: the title {title[:80]!r} gives the unit {unknown!r}, which is not known. Convert the values to "
            f"{wanted} if they are not, and title them ({wanted})"
        )
    if stated and wanted not in stated:
        cure = f"Use the key angles_{stated[0]}" if stated[0] in ("deg", "rad") else f"Convert them to {wanted}"
        raise InputError(f"{path}: the title {title[:80]!r} says that the values are in {stated[0]}. {cure}")


def _unknown_unit(title: str, key: str, stated: bool) -> str | None:
    title = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).lower().strip()
    title = re.sub(r"(winkel.*)\bgrad\b", r"\1deg", title)  # German for degrees
    for found in _OTHER_UNIT.finditer(title):
        if bool(re.search("mm|nm|inch|micron", found[0])) == key.endswith("mm"):
            return found[0].strip("([ ])")
    if stated or not (place := _UNIT_PLACE.search(title)):
        return None
    unit = place[1] or place[2] or place[3]
    return None if re.fullmatch("|".join((*_TITLES[key], _REMARKS)), unit) else unit


def _order_of_views(path: Path, numbers: np.ndarray, titles: list[str], others: list[int]) -> np.ndarray:
    """The rows by a column that is titled as the views' numbers. One that only may be that must not contradict them."""
    rows, names = np.arange(numbers.shape[1]), [_title_words(title) for title in titles]
    whole = [n for n in others if (numbers[n] == numbers[n].round()).all()]
    named = [n for n in whole if _VIEW_NUMBER.fullmatch(names[n])]
    counting = named or [n for n in whole if _ANY_NUMBER.fullmatch(names[n]) and _is_counter(np.sort(numbers[n]))]
    orders = [np.argsort(numbers[n], kind="stable") for n in counting]
    if all((order == rows).all() for order in orders):
        return rows
    if named and all((np.diff(numbers[n, orders[0]]) > 0).all() for n in named):
        return orders[0]
    raise InputError(
        f"{path}: the numbers in column {' and '.join(map(letter, counting))} do not rise from row to row, so "
        'the order of the views is in doubt. Title one column "frame" and give each frame its own number, or leave '
        "the numbers out if the rows are in the order of the frames"
    )


def _check_files(path: Path, rows: list[list[str]]) -> None:
    """The rows are taken for the views in order, so they must not name the frames in another."""
    for names in zip(*rows, strict=True):
        if all(map(_FILE.fullmatch, names)):
            places = [
                [int(p) if n % 2 else p.lower() for n, p in enumerate(re.split(r"(\d+)", name))] for name in names
            ]
            if late := next((n for n in range(1, len(names)) if places[n] < places[n - 1]), 0):
                raise InputError(
                    f"{path} lists {names[late]} after {names[late - 1]}, but frames are read in the order of their "
                    "numbers. Sort the rows that way, or leave out the names if the rows are in the order of the views"
                )
