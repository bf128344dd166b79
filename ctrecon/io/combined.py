"""Arrays made of other arrays: stacked, joined end to end, or cut down to some frames. Nothing is read to make one."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.formats import Index, Opened

_RANGE = re.compile(r"(\d{1,18})|(\d{0,18}):(\d{0,18})(?::([1-9]\d{0,17}))?")


def stacked(names: Sequence[str], opener: Callable[[int], Opened], outer: tuple[int, ...]) -> Opened:
    """The arrays make new first axes, of the shape `outer`. Only the first is opened now."""
    shape, dtype, _ = opener(0)
    numbers = np.arange(len(names)).reshape(outer)

    @lru_cache(1)
    def member(n: int) -> Callable[[Index], np.ndarray]:
        found, _, fetch = opener(n)
        if found != shape:
            raise InputError(f"{names[n]} has the shape {found}, but {names[0]} has {shape}")
        return fetch

    def fetch(index: Index) -> np.ndarray:
        chosen = numbers[index[: len(outer)]]
        values = np.stack([member(n)(index[len(outer) :]) for n in chosen.ravel().tolist()])
        return values.reshape(chosen.shape + values.shape[1:])

    return (*outer, *shape), dtype, fetch


def joined(names: Sequence[str], arrays: Sequence[Opened]) -> Opened:
    """End to end along the first axis."""
    first, dtype, _ = arrays[0]
    for name, (shape, _, _) in zip(names, arrays, strict=True):
        if not shape or shape[1:] != first[1:]:
            raise InputError(f"{name} has the shape {shape}, and cannot be joined to {names[0]}, which has {first}")
    lengths = [shape[0] for shape, _, _ in arrays]
    owners, places = np.repeat(range(len(arrays)), lengths), np.concatenate([np.arange(n) for n in lengths])

    def fetch(index: Index) -> np.ndarray:
        owner, place = owners[index[0]], places[index[0]]
        return np.concatenate([_take(arrays[n][2], place[owner == n], index[1:]) for n in np.unique(owner)])

    return (len(owners), *first[1:]), dtype, fetch


def chosen(name: str, array: Opened, frames: str) -> Opened:
    """Some of the first axis, from text such as "0:50, 3101:3151"."""
    shape, dtype, fetch = array
    wanted = frame_places(name, shape[0] if shape else 0, frames)
    return (len(wanted), *shape[1:]), dtype, lambda index: _take(fetch, wanted[index[0]], index[1:])


def frame_places(name: str, length: int, frames: str) -> np.ndarray:
    numbers = []
    for text in frames.replace(" ", "").split(","):
        if not (found := _RANGE.fullmatch(text)):
            raise InputError(f'frames: should be like "0:50, 60, 100:200:2", not {frames!r}')
        start = int(found[1] or found[2] or 0)
        stop = start + 1 if found[1] else int(found[3] or length)
        if not start < stop <= length:
            raise InputError(f"frames: {name} has {length} frames, counted from 0, and so not {text}")
        numbers.append(np.arange(start, stop, int(found[4] or 1)))
    return np.concatenate(numbers)


def _take(fetch: Callable[[Index], np.ndarray], numbers: np.ndarray, rest: Index) -> np.ndarray:
    return np.concatenate([fetch((slice(run.start, run.stop, run.step), *rest)) for run in runs(numbers.tolist())])


def runs(numbers: Sequence[int]) -> list[range]:
    """The numbers as ranges that rise in even steps."""
    found: list[range] = []
    for number in numbers:
        last = found[-1] if found else None
        if last and number > last[-1] and (len(last) == 1 or number - last[-1] == last.step):
            found[-1] = range(last.start, number + 1, number - last[-1])
        else:
            found.append(range(number, number + 1))
    return found
