"""Ways to spoil a sound input: as text, as bytes, or as a tree of keys and values."""

import copy
import re
from collections.abc import Iterator, Sequence
from random import Random
from typing import Any

RUN = 40_000  # repeats of a piece: work that grows with their square then takes many seconds
NUMBERS = (
    *("0", "-0", "-1", "1", "2", "0.5", "1e-9", "1e-300", "5e-324", "1e12", "1e300", "1.7e308", "-1.7e308", "1e999"),
    *("nan", "inf", "-inf", "2147483648", "1000000000000", "9223372036854775808", "9" * 400, "9" * 5000),
    *("1,5", "1.000", "1 000", "1d3", "0x10", "1_0", "٣", "²", "½", "1e", ".", "-", ""),
)
PIECES = (
    *" \t,;|\"'#%!()[]{}<>=:./\\*?~-+_&°µ\0\r\n\u00a0\u2212\ufeff\u2028",
    *("0", "1", "9", "a", "e", "K", "1,", "1 ", "1.", ".1", ".a:", "a ", "a,", "a.", "\\t", ",000", "\n\n", "#N/A"),
    *("energy", "keV", "angle", "deg", "(rad)", "mm", "frame", "total", "photo ", "cm2/g", "1/cm", "bin 1", "1.tif"),
    *("[[", "{a=", "<a>", "../", "*/", "FILL IN", "Type=", "x\n"),
)
VALUES = (
    *(0, -1, 1, 2, 3, 0.5, 1e-9, 1e-300, 5e-324, 1e12, 10**12, 2**63, 10**400, 1e300, 1.7e308, -1.7e308),
    *(float("nan"), float("inf"), True, "", " ", "a", "auto", ".", "*", "\0", "a\0.csv", "~nobody-here/a", "a" * RUN),
    *([], {}, [[]], [0], [0, 0], [1, 1, 1], [-1, 1], [1e300] * 2, [10**12] * 3, [1e-300] * 3, [[1], [1, 2]], ["a", 1]),
    *({"start": 0, "stop": 10**12}, {"start": -1.7e308, "stop": 1.7e308}, {"step": 1.7e308}, {"step": 0}),
    *({"stop": 10**400, "step": 10**30}, {"file": []}, {"file": 1}, {"a": {}}, {"Al": 1e300}, list(range(1, 300))),
)
_NUMBER = re.compile(r"\d+\.?\d*(?:e[-+]?\d+)?")
_WORDS = (0, 1, 255, 2**15 - 1, 2**16 - 1, 2**31 - 1, 2**32 - 1, 0x7F800000, 0x7FC00000)  # the last are inf and NaN


def spoil_text(text: str, random: Random) -> str:
    for _ in range(random.choice((1, 1, 2, 4))):
        text = _edit(text, random)
    return text


def _edit(text: str, random: Random) -> str:
    lines, at, way = text.split("\n"), random.randint(0, len(text)), random.random()
    n, small = random.randrange(len(lines)), len(text) < RUN
    if way < 0.35 and small and (numbers := list(_NUMBER.finditer(text))):
        found = random.choice(numbers)
        return text[: found.start()] + random.choice(NUMBERS) + text[found.end() :]
    if way < 0.55:
        return text[:at] + random.choice(PIECES) + text[at + random.choice((0, 1, 3)) :]
    if way < 0.59 and small:
        at = random.choice((at, len("\n".join(lines[:n])), len("\n".join(lines[:n])) + 1, 0))
        return text[:at] + random.choice(PIECES) * random.choice((300, RUN)) + text[at:]
    if way < 0.65:
        return text[:at]
    if way < 0.72:
        return text.replace(random.choice(",. \t=0"), random.choice(PIECES))
    if way < 0.80:
        lines[n] += random.choice(PIECES) + random.choice(NUMBERS)
    elif way < 0.90:
        del lines[n : n + random.choice((1, 1, 5, 1000))]
    else:
        lines.insert(random.randint(0, len(lines)), lines[n])
    return "\n".join(lines)


def as_saved(text: str, random: Random) -> bytes:
    """Mostly as UTF-8."""
    content = text.encode(random.choice(["utf-8"] * 12 + ["utf-16", "utf-16-be", "cp1252"]), "replace")
    return spoil_bytes(content, random, len(content)) if random.random() < 0.04 else content


def spoil_bytes(content: bytes, random: Random, header: int) -> bytes:
    """Within the first `header` bytes."""
    spoilt = bytearray(content)
    for _ in range(random.choice((1, 1, 2, 5))):
        if not spoilt:
            break
        at, way = random.randrange(min(header, len(spoilt))), random.random()
        if way < 0.35:
            spoilt[at] ^= 1 << random.randrange(8)
        elif way < 0.92:
            size = random.choice((2, 4))
            spoilt[at - at % size : at - at % size + size] = random.choice(_WORDS).to_bytes(4, "little")[:size]
        else:
            del spoilt[random.randrange(len(spoilt)) :]
    return bytes(spoilt)


def spoil_tree(tree: dict[str, Any], random: Random, others: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Values are replaced or removed, and keys are brought in from the same place in `others`."""
    tree = copy.deepcopy(tree)
    for _ in range(random.choice((1, 1, 2, 3))):
        if not (places := list(_places(tree))):
            break
        (_, holder, key), way = random.choice(places), random.random()
        if way < 0.55:
            holder[key] = copy.deepcopy(random.choice(VALUES))
        elif way < 0.65 and isinstance(holder[key], str) and len(holder[key]) < RUN:
            holder[key] = spoil_text(holder[key], random)
        elif way < 0.65:
            holder[key] = _nested(holder[key], random)
        elif way < 0.75:
            del holder[key]
        else:
            path, donor, key = random.choice(list(_places(random.choice(others))))
            for table in (holder for where, holder, _ in places if where == path and isinstance(key, str)):
                if isinstance(table, dict):
                    table[key] = copy.deepcopy(donor[key])
    return tree


def _nested(value: Any, random: Random) -> Any:
    as_list = random.random() < 0.7
    for _ in range(random.choice((1, 1, 2, 70))):
        value = [value] if as_list else {"file": value}
    return value


def _places(tree: Any, path: tuple = ()) -> Iterator[tuple[tuple, Any, Any]]:
    """Each value's path, with the table or list that holds it and its key there. Only a list's start counts."""
    if isinstance(tree, dict | list) and len(path) < 6:
        for key in list(tree) if isinstance(tree, dict) else range(min(len(tree), 3)):
            yield path, tree, key
            yield from _places(tree[key], (*path, key))
