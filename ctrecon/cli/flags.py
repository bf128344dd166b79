"""The flags of a reconstruction, made from the keywords of `ctrecon.reconstruct` and its docstring."""

import argparse
import inspect
import re
from collections.abc import Sequence
from typing import Any, get_args

from ctrecon.reconstruction.api import reconstruct

_PYTHON_ONLY = ("checkpoint", "callback", "comm")  # a command's checkpoint goes beside its result


def numbers(text: str) -> list[float]:
    if not (words := text.replace(",", " ").split()):
        raise ValueError("no number")  # argparse words the refusal
    return [float(word) for word in words]


def _flag(keyword: inspect.Parameter) -> dict[str, Any]:
    """A flag that is not given stays None. `reconstruct` checks the values."""
    kinds = get_args(keyword.annotation) or (keyword.annotation,)
    if bool in kinds:
        return (
            {"action": argparse.BooleanOptionalAction} if keyword.default else {"action": "store_const", "const": True}
        )
    if Sequence[float] in kinds:
        return {"type": numbers, "metavar": "X[,X...]"}
    if slice in kinds:
        return {"metavar": "A:B"}
    if str in kinds:
        return {"metavar": "NAME" if int not in kinds else None}
    return {"type": int, "metavar": "N"} if int in kinds else {"type": float, "metavar": "X"}


def _options() -> dict[str, dict[str, Any]]:
    entries = re.findall(r"^    (\w+): (.*(?:\n        .*)*)", inspect.getdoc(reconstruct) or "", re.MULTILINE)
    texts = {name: " ".join(text.split()) for name, text in entries}
    return {
        name: _flag(keyword) | {"help": texts.get(name)}
        for name, keyword in inspect.signature(reconstruct).parameters.items()
        if keyword.kind is keyword.KEYWORD_ONLY and name not in _PYTHON_ONLY
    }


OPTIONS = _options()
