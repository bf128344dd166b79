"""An acquisition's geometry from its keys."""

from pathlib import Path
from typing import Any

import numpy as np

from ctrecon.errors import InputError, about
from ctrecon.io import lists
from ctrecon.io.arrays import names_files, open_array, split_reference
from ctrecon.io.text import existing
from ctrecon.projectors.geometry import Beams, Geometry, MatrixRays, dot, orbit, unit
from ctrecon.scan.description import AcquisitionKeys, Steps
from ctrecon.scan.layout import Layout

MOST_VIEWS = 10**7
_ORBIT_KEYS = (
    *("source_axis_mm", "source_detector_mm", "axis_column", "centre_row", "offset_mm"),
    *("feed_mm_per_turn", "heights_mm", "tilt_deg"),
)
_BEAM_KEYS = ("pitch_mm", "angles_deg", "angles_rad", "vectors_mm", "curved")
_LARGEST = 1e100  # of a length or an angle, so that its square is still finite
_WIDEST_ARC = 2.4  # radians that a curved detector may span, which is 137°
_TWO_TURNS = 4.01 * np.pi  # with room for rounding; "degrees" that span no more are radians
# Golden-angle orders, whose angles rightly run to many radians.
_GOLDEN_STEPS = np.pi * np.array([0.381966, 0.618034, 0.763932, 1.236068])


def finite_list(given: Any, folder: Path) -> np.ndarray:
    stored = open_array(given, folder)
    if stored.size not in (*stored.shape, 1):
        raise InputError(f"{stored.name} has the shape {stored.shape}, but should be a list of numbers")
    values = stored.all().ravel()
    if not np.isfinite(values).all():
        raise InputError(f"{stored.name} holds a number that is not finite")
    _check_size(values)
    return values


def _check_size(values: Any) -> None:
    if not (largest := np.abs(values).max()) < _LARGEST:
        raise InputError(f"{largest:g} is too large")


class Placement:
    def __init__(self, keys: AcquisitionKeys, layout: Layout, folder: Path) -> None:
        self.keys, self.layout, self.folder = keys, layout, folder
        self.warnings = list(layout.warnings)
        self.circular = keys.geometry != "matrix" and keys.vectors_mm is None
        unused: tuple[str, ...] = () if self.circular else _ORBIT_KEYS
        unused += _BEAM_KEYS if keys.geometry == "matrix" else ("matrix_cm",)
        if keys.geometry == "parallel":
            unused += ("source_axis_mm", "source_detector_mm", "curved")
        for key in filter(keys.sets, unused):
            raise InputError(
                f"{key} has no meaning with {'vectors_mm' if keys.sets('vectors_mm') else keys.geometry + ' geometry'}"
            )
        if keys.geometry == "fan" and len(layout.rows) > 1:
            raise InputError(f'a fan has one detector row, but {layout.summary}; use geometry = "cone", or choose rows')
        if keys.geometry != "matrix" and layout.sizes["view"] > MOST_VIEWS:
            raise InputError(f"{layout.summary}, more than memory can hold; the limit is {MOST_VIEWS} views")
        self.find_axis = isinstance(keys.axis_column, str) and keys.axis_column.lower() == "auto"
        self.axis = (layout.columns - 1) / 2
        self.centre_row = keys.centre_row
        self.geometry: Geometry
        if self.circular:
            self._read_orbit()
            self.geometry = self.about_axis(self.axis)
        else:
            with about("matrix_cm" if keys.geometry == "matrix" else "vectors_mm"):
                self.geometry = self._matrix() if keys.geometry == "matrix" else self._vectors()

    def about_axis(self, column: float) -> Beams:
        keys, rows = self.keys, self.layout.rows
        centre = (self.layout.sizes["row"] - 1) / 2 if self.centre_row is None else self.centre_row
        # A lone row that was picked out stands for itself.
        row = 0.0 if len(rows) == 1 and self.centre_row is None else (centre - rows.start) / rows.step
        tilt = np.radians([*keys.tilt_deg, 0, 0, 0])
        return orbit(
            self.angles, (len(rows), self.layout.columns), self.pitch, self.distances,
            axis=(row, column), heights=self.heights, tilt=(tilt[0], tilt[1], tilt[2]), curved=keys.curved,
        )  # fmt: skip

    def _read_orbit(self) -> None:
        keys, layout = self.keys, self.layout
        for key in ("pitch_mm", "source_axis_mm", "source_detector_mm")[: 1 if keys.geometry == "parallel" else 3]:
            if not keys.sets(key):
                raise InputError(f"{key}: {keys.geometry} geometry needs this key")
        for key in ("source_axis_mm", "source_detector_mm", "pitch_mm", "centre_row", "offset_mm", "feed_mm_per_turn"):
            with about(key):
                _check_size(getattr(keys, key) or 0)
        assert keys.pitch_mm
        self.pitch = (keys.pitch_mm[0] / 10 * layout.rows.step, keys.pitch_mm[-1] / 10)
        self.distances = None
        if keys.source_axis_mm and keys.source_detector_mm:
            if keys.source_detector_mm < keys.source_axis_mm:
                raise InputError(
                    f"source_detector_mm ({keys.source_detector_mm:g}) is less than source_axis_mm "
                    f"({keys.source_axis_mm:g}), which puts the detector before the axis"
                )
            self.distances = (keys.source_axis_mm / 10, keys.source_detector_mm / 10)
            if keys.curved and layout.columns * self.pitch[1] > _WIDEST_ARC * self.distances[1]:
                raise InputError("pitch_mm: the curved detector would span more than 137°")
        if keys.offset_mm:
            self._read_offset(keys.offset_mm, keys.pitch_mm)
        if keys.axis_column is not None and not self.find_axis:
            if isinstance(keys.axis_column, bool) or not isinstance(keys.axis_column, int | float | np.number):
                raise InputError(f'axis_column should be a number or "auto", not {keys.axis_column!r}')
            self.axis = float(keys.axis_column)
            if not -0.5 <= self.axis <= layout.columns - 0.5:
                raise InputError(f"axis_column = {self.axis:g} is off the detector's {layout.columns} columns")
        key = "angles_deg" if keys.sets("angles_deg") else "angles_rad"
        with about(key):
            angles = self._per_view(key)
            _check_size(angles)
            self._check_unit(angles, key)
        angles = np.radians(angles) if key == "angles_deg" else angles
        heights = np.zeros_like(angles)
        if keys.sets("heights_mm"):
            with about("heights_mm"):
                if keys.sets("feed_mm_per_turn"):
                    raise InputError("give either this or feed_mm_per_turn")
                heights = self._per_view("heights_mm") / 10
                _check_size(heights)
        elif keys.feed_mm_per_turn:
            turns = (np.unwrap(angles) if np.ptp(angles) <= 2 * np.pi else angles) / (2 * np.pi)
            from_middle = turns - (turns.min() + turns.max()) / 2
            heights = from_middle * np.sign(turns[-1] - turns[0]) * keys.feed_mm_per_turn / 10
        self.angles, self.heights = angles[layout.views], heights[layout.views]
        self.circular = not np.ptp(heights)
        if self.find_axis and not self.circular:
            raise InputError('axis_column = "auto" needs a circular orbit; give the column')

    def _read_offset(self, offset_mm: list[float], pitch_mm: list[float]) -> None:
        up, across = offset_mm
        self.centre_row = (self.layout.sizes["row"] - 1) / 2 - up / pitch_mm[0]
        self.axis -= across / pitch_mm[-1]
        if not -0.5 <= self.axis <= self.layout.columns - 0.5:
            raise InputError(f"offset_mm puts the axis at column {self.axis:g}, off the {self.layout.columns} columns")

    def _per_view(self, key: str) -> np.ndarray:
        given, what, count = getattr(self.keys, key), key.partition("_")[0], self.layout.sizes["view"]
        lost = self.layout.lost_frames
        if isinstance(given, str | Path):
            path, column = split_reference(str(given), self.folder)
            given = lists.read_list(path, column, key) if path.suffix.lower() in lists.SUFFIXES else given
        if isinstance(given, dict) and not names_files(given):
            steps = Steps.parse(given)
            if lost and (steps.step or steps.stop is not None):
                self.warnings.append(
                    f"{lost}, but {key} goes in even steps. If frames were lost, the views have the wrong {what}: "
                    "give a list with a value for each frame that is there."
                )
            step = steps.step if steps.stop is None else (steps.stop - steps.start) / count
            return steps.start + np.arange(count) * (step or 0)
        values = finite_list(given, self.folder)
        if len(values) != count:
            cause = f"{self.layout.summary}, and {lost}" if lost else self.layout.summary
            raise InputError(f"there are {len(values)} {what} for {count} views: {cause}")
        return values

    def _check_unit(self, angles: np.ndarray, key: str) -> None:
        if len(angles) < 8:
            return
        span, step = float(np.ptp(angles)), float(np.median(np.diff(np.sort(angles))))
        if not span:
            raise InputError("every view has the same angle")
        if key == "angles_deg" and span <= _TWO_TURNS:
            raise InputError(f"they span only {span:.3g} degrees. If they are radians, use angles_rad")
        if key == "angles_rad" and span > 45 and np.abs(step - _GOLDEN_STEPS).min() > 5e-3:
            doubt = f"they span {span:.4g} radians. If they are degrees, use angles_deg"
            if not (self.keys.sets("feed_mm_per_turn") or self.keys.sets("heights_mm")):
                if min(abs(span - 180), abs(span - 360)) <= 1.01 * step:
                    raise InputError(doubt)
                self.warnings.append(f"angles_rad: {doubt}.")

    def _vectors(self) -> Beams:
        stored, layout = open_array(self.keys.vectors_mm, self.folder), self.layout
        if stored.shape not in ((layout.sizes["view"], 12), (layout.sizes["view"], 4, 3)):
            raise InputError(f"the shape is {stored.shape}, not ({layout.sizes['view']}, 12): {layout.summary}")
        source, centre, across, up = stored.all().reshape(-1, 4, 3)[layout.views].swapaxes(0, 1) / 10
        if pitch := self.keys.pitch_mm:
            if not np.allclose(10 * np.linalg.norm([across, up], axis=-1), 1, 0, 1e-4):
                raise InputError("pitch_mm has no meaning with vectors_mm, unless their steps have the length 1")
            across, up = across * pitch[-1], up * pitch[0]
        parallel = self.keys.geometry == "parallel"
        with np.errstate(invalid="ignore"):
            facing = np.abs(dot(unit(np.cross(across, up)), unit(source if parallel else centre - source)))
        if not (facing > 1e-3).all():
            raise InputError(f"in view {layout.views[np.argmin(facing > 1e-3)]}, the rays do not face a detector")
        centre = centre + (np.mean(layout.rows) - (layout.sizes["row"] - 1) / 2) * up
        return Beams(
            parallel, source, centre, across, up * layout.rows.step, len(layout.rows), layout.columns, self.keys.curved
        )

    def _matrix(self) -> MatrixRays:
        import scipy.sparse

        matrix = self.keys.matrix_cm
        try:
            if isinstance(matrix, str | Path):
                matrix = scipy.sparse.load_npz(existing(self.folder / matrix))
            matrix = scipy.sparse.csr_array(
                matrix.get() if hasattr(matrix, "get") and not hasattr(matrix, "keys") else matrix
            )
            matrix.check_format()
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{self.keys.matrix_cm} is not a SciPy sparse matrix ({error})") from None
        if matrix.shape[0] != self.layout.sizes["view"]:
            raise InputError(f"the matrix has the shape {matrix.shape}, but {self.layout.summary}")
        if not (np.isfinite(matrix.data).all() and matrix.data.min(initial=0) >= 0 and matrix.data.any()):
            raise InputError("lengths must be finite and not negative, and some must be above zero")
        return MatrixRays(matrix[np.array(self.layout.views)] if self.keys.sets("views") else matrix)
