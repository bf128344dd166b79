"""Writes docs/reference.md from the docstrings of the public names. With --check, it only says whether that is due."""

import argparse
import inspect
import re
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path

import ctrecon

PAGE = Path(__file__).resolve().parents[1] / "docs" / "reference.md"
WIDTH = 120
HEAD = """# Reference

Every name of `ctrecon`, as `help()` shows it. [Python](python.md) introduces them, and [extending](extending.md) covers
`ctrecon.solvers` and `ctrecon.penalties`. A command's flags are the same keywords with `-` for `_`, and
`ctrecon COMMAND --help` lists them.

<!-- Made by scripts/make_reference.py. Edit the docstrings, and run it again. -->"""
_SECTIONS = r"^(Args|Attributes):\n((?:    .*\n?)+)"
_ENTRIES = r"^    (\w+): (.*(?:\n        .*)*)"


def call(name: str, function: object) -> str:
    """What goes by position. The keywords are in the list below it."""
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    words = [
        each.name if each.default is each.empty else f"{each.name}={each.default!r}"
        for each in parameters
        if each.kind is each.POSITIONAL_OR_KEYWORD
    ]
    keywords = any(each.kind in (each.KEYWORD_ONLY, each.VAR_KEYWORD) for each in parameters)
    return f"{name}({', '.join([*words, '*, ...'] if keywords else words)})"


def text(documented: object) -> str:
    def as_list(section: re.Match) -> str:
        entries = re.findall(_ENTRIES, section[2], re.MULTILINE)
        lines = (f"- `{name}`: {' '.join(words.split())}" for name, words in entries)
        return "".join(f"{textwrap.fill(line, WIDTH, subsequent_indent='  ')}\n" for line in lines)

    if not (docstring := inspect.getdoc(documented)):
        sys.exit(f"{documented} has no docstring")
    return re.sub(_SECTIONS, as_list, docstring, flags=re.MULTILINE).strip()


def sections() -> Iterator[str]:
    yield HEAD
    for name in sorted(set(ctrecon.__all__) - {"__version__"}, key=str.lower):
        public = getattr(ctrecon, name)
        is_called = inspect.isfunction(public) or public is ctrecon.Scan
        yield f"## {name}"
        if is_called:
            yield f"`{call(name, public)}`"
        yield text(public)
        if public is ctrecon.Result:
            for member, method in vars(public).items():
                if not member.startswith("_") and inspect.isfunction(method):
                    yield from (f"### {name}.{member}", f"`{call(member, method)}`", text(method))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true")
    page = "\n\n".join(sections()) + "\n"
    if not parser.parse_args().check:
        PAGE.write_text(page, encoding="utf-8")
    elif PAGE.read_text(encoding="utf-8") != page:
        print("docs/reference.md is out of date; run scripts/make_reference.py", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
