"""Text files, however they were saved."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from ctrecon.errors import InputError, suggest

MOST_BYTES = 32_000_000
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The memory that Python's parser takes for a dotted key grows with the square of its parts.
_DEEP_KEY = re.compile(r"""\.(?:[ \t]*(?:[\w-]+|"[^".\n]*"|'[^'.\n]*')[ \t]*\.){200}""")


def existing(path: Path) -> Path:
    """The path, if it is a file that can be read."""
    try:
        if path.is_file():
            path.open("rb").close()
            return path
        if path.exists():
            raise InputError(f"{path} is not a file")
        beside = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    hint = suggest(path.name, beside)
    raise InputError(f"{path}: no such file." + (f" {hint}" if hint.startswith("Did") else ""))


def read_text(path: Path) -> str:
    """UTF-8, -16 or -32 with or without a mark, or else Windows-1252. Lines end in \\n."""
    size = existing(path).stat().st_size
    if size > MOST_BYTES:
        raise InputError(f"{path} has {size / 1e6:.0f} MB; the limit for a text file is {MOST_BYTES // 10**6} MB")
    raw = path.read_bytes()
    encodings = [name for mark, name in _MARKS.items() if raw.startswith(mark)][:1]
    if not encodings and raw[:200].count(0) > len(raw[:200]) / 3:
        encodings = ["utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            text = raw.decode(encoding).replace("\ufeff", "").rstrip("\x1a")
        except UnicodeError:
            continue
        if not re.search("[\x00-\x08\x0e-\x1a]", text):
            return re.sub("\r+\n|\r", "\n", text)
    raise InputError(f"{path} is not a text file, or is in an unknown encoding. Save it as UTF-8")


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    if _DEEP_KEY.search(text):
        raise InputError(f"{path} has a key of hundreds of dotted parts")
    # What word processors and web pages put in place of spaces, quotes and minus signs.
    plain = text.translate(str.maketrans("\u00a0\u202f\u201c\u201d\u2018\u2019\u2212", "  \"\"''-", "\u200b"))
    # A Windows path in double quotes, whose backslashes were not meant as escapes.
    slashed = re.sub(r'"[^"\n]*\\[^"\n]*"', lambda found: re.sub(r"\\+", "/", found[0]), plain)
    failure = None
    for attempt in (text, plain, slashed):
        try:
            parsed = tomllib.loads(attempt)
        except (ValueError, RecursionError) as error:
            failure = failure or error
            continue
        if attempt is slashed or not re.search(r'"[^"\n]*(?<!\\)\\[bfnrt][^"\n]*\.\w+[^"\n]*"', attempt):
            return parsed
    raise InputError(f"{path} is not valid TOML: {failure}")
