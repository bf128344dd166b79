"""Drafts as TOML, with a comment beside each value that is not simply the file's."""

import re
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from ctrecon.io.output import one_line
from ctrecon.scan.description import FILL_IN, FORMAT, AcquisitionKeys
from ctrecon.scan.portable import rebased
from ctrecon.scanners.draft import Draft, Entry

_WIDTH = 116
_LONGEST_INLINE = 16  # numbers in a list


def as_toml(materials: Entry, drafts: list[Draft], folder: Path | None) -> str:
    """Files are named from `folder`, or in full if it is None."""
    lines = [
        "# Written by `ctrecon describe`. A comment marks each value that the scanner's files do not settle.",
        "# Supply or check those, and then run `ctrecon inspect` on this file.",
        f"ctrecon_format = {FORMAT}",
        _line("materials", materials.value, materials),
    ]
    for draft in drafts:
        origin = draft.source.name + (draft.part and f":{draft.part}")
        lines += ["", f"[[acquisition]]  # {one_line(f'{draft.format}, from {origin}')}"]
        lines += [f"# {one_line(remark)}" for remark in (*draft.facts, *(f"Check: {doubt}" for doubt in draft.doubts))]
        for key in (key for key in AcquisitionKeys.model_fields if key in draft.entries):
            entry = draft.entries[key]
            value = entry.value if entry.value == FILL_IN else rebased(entry.value, Path.cwd(), folder, key)
            lines.append(_line(key, value, entry))
    return "\n".join(lines) + "\n"


def _line(key: str, value: Any, entry: Entry) -> str:
    words = ": ".join(filter(None, (entry.standing.value, entry.comment)))
    comment = f"  # {one_line(words)}" if words else ""
    if isinstance(value, list) and isinstance(value[0], list):
        return "\n".join([f"{key} = [{comment}", *(f"  {_inline(row)}," for row in value), "]"])
    if isinstance(value, list) and isinstance(value[0], float) and len(value) > _LONGEST_INLINE:
        rows = textwrap.wrap(_inline(value)[1:-1], _WIDTH, break_on_hyphens=False)
        return "\n".join([f"{key} = [{comment}", *(f"  {row}" for row in rows), "]"])
    return f"{key} = {_inline(value)}{comment}"


def _inline(value: Any) -> str:
    if isinstance(value, Mapping):
        names = (name if re.fullmatch(r"\w+", name, re.ASCII) else _inline(name) for name in value)
        return "{ " + ", ".join(f"{n} = {_inline(item)}" for n, item in zip(names, value.values(), strict=True)) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_inline, value)) + "]"
    if isinstance(value, float):
        return f"{round(value, 12) + 0.0:.10g}"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").strip()
