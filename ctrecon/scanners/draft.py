"""An acquisition's keys as a scanner's files give them, each with how well it is known."""

from dataclasses import dataclass, field
from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np

from ctrecon.errors import InputError
from ctrecon.physics.materials import known_material
from ctrecon.scan.description import FILL_IN

STACK = ["view", "row", "column"]
REVERSED = "if `inspect` finds the rotation reversed, change the signs"
_EVEN_DEG = 1e-4  # angles that stay this close to even steps are written as steps
_HALF_TURN_STEPS = 1.5  # by which views may fall short of 180°, and still have opposites to find the axis from


class Standing(Enum):
    """Each value is the word that starts the comment."""

    STATED = ""
    ASSUMED = "assumed"
    WANTED = "fill in"
    ABSENT = "missing"  # the key is right, but its file is not there


@dataclass(frozen=True)
class Entry:
    value: Any
    standing: Standing
    comment: str


@dataclass
class Draft:
    source: Path
    format: str
    part: str = ""  # its name in a file that may hold several scans
    entries: dict[str, Entry] = field(default_factory=dict)
    facts: list[str] = field(default_factory=list)  # what the files state, and no key takes
    doubts: list[str] = field(default_factory=list)  # what the user should look into
    bins: int = 1
    beam: float | None = None  # kV or keV, which tells acquisitions apart
    stage_mm: float | None = None  # the object's height, likewise

    @property
    def name(self) -> str:
        return f"{self.source}:{self.part}" if self.part else str(self.source)

    def state(self, key: str, value: Any, comment: str = "") -> None:
        self.entries[key] = Entry(value, Standing.STATED, comment)

    def assume(self, key: str, value: Any, comment: str) -> None:
        self.entries[key] = Entry(value, Standing.ASSUMED, comment)

    def want(self, key: str, comment: str, value: Any = FILL_IN) -> None:
        self.entries[key] = Entry(value, Standing.WANTED, comment)

    def miss(self, key: str, value: Any, comment: str) -> None:
        self.entries[key] = Entry(value, Standing.ABSENT, comment)

    def state_or_want(self, key: str, value: Any, origin: str, meaning: str) -> None:
        if value is None:
            self.want(key, meaning)
        else:
            self.state(key, value, origin)

    def leave_axis_open(self, degrees: np.ndarray | None) -> None:
        """For files that do not say where the rotation axis is."""
        if degrees is None or _has_opposites(degrees):
            self.assume("axis_column", "auto", "the files do not place the axis, so it is found from the data")
        else:
            self.want(
                "axis_column", "the column, from 0, where the axis lands; it cannot be found from so short an arc"
            )

    def set_energy(self, keV: float | None, origin: str = "") -> None:
        """A monochromatic beam."""
        self.beam = keV
        meaning = (
            f"the photon energy{origin and f' ({origin})'}; or put a tube and a detector, or spectra, in its place"
        )
        self.state_or_want("energy_keV", keV, origin, meaning)

    def set_tube(self, kvp: float | None, filters_mm: dict[str, float] | None, said: str, anode: str = "") -> None:
        """`said` is the filter in the file's own words, and `filters_mm` None if those could not be understood."""
        self.beam = kvp
        tube: dict[str, Any] = {"kvp": kvp or FILL_IN} | ({"anode": anode} if anode else {})
        wanted = [] if kvp else ["the tube's voltage"]
        if filters_mm is None or not all(map(_is_material, filters_mm)):
            tube["filters_mm"] = FILL_IN
            wanted.append("the filters, as in { Al = 1.0 }, or {} for none" + (said and f"; the file says {said!r}"))
        elif filters_mm:
            tube["filters_mm"] = filters_mm
        if wanted:
            self.want("tube", ", and ".join(wanted), tube)
        else:
            unstated = "an anode angle of 12°" if anode else "a tungsten anode at 12°"
            self.assume("tube", tube, f"{unstated}, and no window; the voltage and filter are the file's")

    def assume_scintillator(self, sensor: str, thickness_mm: float) -> None:
        detector = {"kind": "integrating", "sensor": sensor, "thickness_mm": thickness_mm}
        self.assume("detector", detector, "the scintillator and its thickness, which `calibrate` can make up for")

    def set_counter(self, thresholds_keV: list[float] | None) -> None:
        detector = {"kind": "counting", "sensor": FILL_IN, "thickness_mm": FILL_IN}
        comment = 'the sensor, such as "CdTe" or "Si", and its thickness'
        if not thresholds_keV:
            comment += f", and a list of {self.bins} rising thresholds"
        self.want("detector", comment, detector | {"thresholds_keV": thresholds_keV or FILL_IN})


def _is_material(name: str) -> bool:
    try:
        return known_material(name).density is not None
    except InputError:
        return False


def _has_opposites(degrees: np.ndarray) -> bool:
    ordered = np.unique(degrees % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    return len(ordered) > 2 and bool(360 - gaps.max() + _HALF_TURN_STEPS * np.median(gaps) >= 180)


def as_steps(degrees: np.ndarray) -> dict[str, float] | list[float]:
    """The value of `angles_deg`: a start and a step if that will do, or else the list."""
    turning = np.unwrap(degrees, period=360)
    step = (turning[-1] - turning[0]) / max(len(turning) - 1, 1)
    if len(turning) > 2 and np.abs(turning - turning[0] - step * np.arange(len(turning))).max() < _EVEN_DEG:
        return {"start": turning[0], "step": step}
    return degrees.tolist()


def as_pitch(row_mm: float, column_mm: float) -> float | list[float]:
    return column_mm if np.isclose(row_mm, column_mm, 1e-9, 0) else [row_mm, column_mm]
