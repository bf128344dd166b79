"""Checks on the arguments of public functions. Each refusal begins with the argument's name."""

import math
import os
import reprlib
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ctrecon.errors import InputError, suggest

ArraySource: TypeAlias = Any
"""A NumPy or CuPy array, a list of numbers, or a reference to one in a file: "file" or "file:path/inside"."""


class _Omitted:
    def __repr__(self) -> str:
        return "<omitted>"


OMITTED: Any = _Omitted()
"""The default of a keyword that stands for a key of a description, where None has a meaning of its own."""


def given_keywords(arguments: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """Those of a function's arguments that have one of these names, and that its caller passed."""
    return {name: arguments[name] for name in names if arguments[name] is not OMITTED}


def refuse_unknown(given: Iterable[str], known: Iterable[str]) -> None:
    known = list(known)
    for name in given:
        if name not in known:
            raise InputError(f"unknown key {name!r}. {suggest(name, known)}")


def wrong(name: str, wanted: str, value: Any) -> InputError:
    return InputError(f"{name}: should be {wanted}, not {reprlib.repr(value)}")


def _scalar(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray | np.generic) and value.ndim == 0 else value


def as_path(name: str, value: Any, wanted: str = "a path") -> Path:
    text = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(text, str) or "\0" in text:
        raise wrong(name, wanted, value)
    try:
        Path(text).exists()
    except OSError as error:  # such as a name that is too long
        raise InputError(f"{name}: {reprlib.repr(text)} cannot be used: {error.strerror}") from None
    return Path(text)


def as_flag(name: str, value: Any) -> bool:
    flag = _scalar(value)
    if not isinstance(flag, Integral) or flag not in (0, 1):
        raise wrong(name, "True or False", value)
    return bool(flag)


def as_integer(name: str, value: Any) -> int:
    number = _scalar(value)
    if isinstance(number, bool) or not isinstance(number, Integral):
        raise wrong(name, "a whole number", value)
    return int(number)


def as_number(name: str, value: Any) -> float:
    number = _scalar(value)
    if isinstance(number, bool) or not isinstance(number, Real) or not math.isfinite(number):
        raise wrong(name, "a finite number", value)
    return float(number)
