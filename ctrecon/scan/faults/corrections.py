"""What cleaning changed, in the form that a result keeps."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

_MOST_LISTED = 12  # numbers or runs of them that a message names


class Cleaning(IntEnum):
    """How much is corrected. Checkpoints store these numbers."""

    NONE = 0
    ALL = 1
    PIXELS = 2  # faulty pixels and their gains alone, for going on with what the first release began


@dataclass(frozen=True)
class Correction:
    """docs/faults.md lists the kinds, and the `values` of each."""

    kind: str
    message: str
    values: dict[str, Any] = field(default_factory=dict)
    acquisition: int | None = None  # none, if it is of the whole scan

    def warning(self) -> str:
        return self.message if self.acquisition is None else f"acquisition[{self.acquisition}]: {self.message}"


def listed(numbers: Any) -> str:
    """As in "3, 4, 10 to 19"."""
    numbers, words = np.unique(numbers), []
    for run in np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1):
        words += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else [str(number) for number in run]
    return ", ".join(words[:_MOST_LISTED]) + (", ..." if len(words) > _MOST_LISTED else "")
