"""The numbers in the names of a series of frames, which show where one was lost."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from ctrecon.errors import InputError
from ctrecon.io import series

_MOST_LISTED = 8  # in a message
_FEW_GAPS = 0.15  # of the steps; more uneven numbers are rounded angles or a clock's readings, and count nothing


@dataclass(frozen=True)
class Numbering:
    name: str
    found: tuple[int, ...]  # of the files, rising
    used: tuple[int, ...]  # of each frame that is taken; none if the files are joined end to end

    @property
    def gaps(self) -> list[range]:
        steps = [after - before for before, after in pairwise(self.found)]
        counts = Counter(steps)
        step = min(counts, key=lambda step: (-counts[step], step))
        if any(other % step for other in counts) or len(steps) - counts[step] > max(1, _FEW_GAPS * len(steps)):
            return []
        return [range(before + step, after, step) for before, after in pairwise(self.found) if after - before > step]


def numbering(name: str, paths: Sequence[Path]) -> tuple[Numbering, ...]:
    """That of the files, or none if their names do not count them. Of a view and a threshold, the view's counts."""
    counters = list(series.counters(paths).values())
    if series.grid(paths):
        counters = [max((sorted(set(numbers)) for numbers in counters), key=len)]
    rising = [tuple(numbers) for numbers in counters if all(a < b for a, b in pairwise(numbers))]
    closest = sorted(rising, key=lambda numbers: numbers[-1] - numbers[0])[:1]
    return tuple(Numbering(name, numbers, numbers) for numbers in closest)


def lost_frames(numberings: Sequence[Numbering]) -> str:
    """In words, or nothing if there is no gap."""
    names: dict[str, list[str]] = {}
    for one in numberings:
        if gaps := [str(gap[0]) if len(gap) == 1 else f"{gap[0]} to {gap[-1]}" for gap in one.gaps]:
            listed = ", ".join(gaps[:_MOST_LISTED]) + (" and more" if len(gaps) > _MOST_LISTED else "")
            names.setdefault(listed, []).append(one.name)
    return "; ".join(f"the numbers of {' and '.join(dict.fromkeys(of))} skip {gaps}" for gaps, of in names.items())


def check_pairs(numberings: Sequence[Numbering]) -> list[str]:
    """Series that stand side by side must show the same views. Refuses those that do not, and returns any doubts.

    Each may have numbers of its own, as when one goes on from the other or they take turns.
    """
    doubts = []
    for one, other in pairwise(numbered for numbered in numberings if numbered.used):
        shared = 2 * len(set(one.used) & set(other.used)) > len(one.used)
        shift = 0 if shared else other.used[0] - one.used[0]
        odd = next(((a, b) for a, b in zip(one.used, other.used, strict=False) if b - a != shift), None)
        if odd is None:
            continue
        paired = f"frame {odd[0]} of {one.name} is paired with frame {odd[1]} of {other.name}"
        lost = lost_frames([one, other])
        if shared and lost:
            raise InputError(
                f"{paired}, and {lost}. Keep only the frames that every series has, and give the angle of each"
            )
        if shared or lost:
            doubts.append(f"{paired}. Check that they show the same view.")
    return doubts[:1]
