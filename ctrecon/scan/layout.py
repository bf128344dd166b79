"""Arrays with named axes, brought to the order [bin, view, pixel]."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ctrecon.errors import InputError, about
from ctrecon.io.arrays import Stored
from ctrecon.io.numbering import check_pairs, lost_frames
from ctrecon.scan.description import AcquisitionKeys

ORDER = ("bin", "view", "row", "column")
MOST = {"bin": 256, "view": 10**9, "row": 10**5, "column": 10**5}


@dataclass(frozen=True)
class Named:
    """`axes` names each stored axis; an axis of length one may have no name."""

    stored: Stored
    axes: tuple[str | None, ...]

    def length(self, axis: str) -> int:
        return self.stored.shape[self.axes.index(axis)] if axis in self.axes else 1

    def read(self, order: Sequence[str] = ORDER, **ranges: range) -> np.ndarray:
        """In that order of axes. One that is absent, or has length one, comes back with length one."""
        chosen = {axis: r for axis, r in ranges.items() if self.length(axis) > 1}
        parts = [chosen.get(axis or "") for axis in self.axes]
        values = self.stored.part(tuple(slice(r.start, r.stop, r.step) if r else slice(None) for r in parts))
        present = [axis for axis in self.axes if axis]
        values = values.reshape([n for n, axis in zip(values.shape, self.axes, strict=True) if axis])
        values = values.transpose([present.index(axis) for axis in order if axis in present])
        return np.expand_dims(values, [n for n, axis in enumerate(order) if axis not in present])


def name_axes(stored: Stored, axes: Sequence[str], key: str = "axes") -> Named:
    """Spare axes of length one, such as MATLAB adds, are passed over."""
    if len(set(axes)) < len(axes):
        raise InputError(f"{key} = {list(axes)} names an axis twice")
    if stored.unfolded and len(axes) > len(stored.shape):
        stored = stored.unfolded
    spare = len(stored.shape) - len(axes)
    if not 0 <= spare <= stored.shape.count(1):
        raise InputError(f"{key} = {list(axes)} names {len(axes)} axes, but {stored.name} has the shape {stored.shape}")
    unnamed = [n for n, length in enumerate(stored.shape) if length == 1][:spare]
    names = iter(axes)
    return Named(stored, tuple(None if n in unnamed else next(names) for n in range(len(stored.shape))))


class Layout:
    """The shape of one acquisition's data, and the views and rows of it that are used."""

    def __init__(self, stored: Stored, keys: AcquisitionKeys) -> None:
        needed = ["ray"] if keys.geometry == "matrix" else ["view", "column"]
        allowed = ["bin", *needed] if keys.geometry == "matrix" else ["bin", *needed, "row"]
        if not set(needed) <= set(keys.axes) <= set(allowed):
            raise InputError(f"axes = {keys.axes}: {keys.geometry} geometry needs {needed}, and takes only {allowed}")
        with about("counts" if keys.minus_log is None else "minus_log"):
            named = name_axes(stored, keys.axes)
        self.unfolded, stored = named.stored is not stored, named.stored
        self.axes = ["view" if axis == "ray" else axis for axis in keys.axes]
        self.data = Named(stored, tuple("view" if axis == "ray" else axis for axis in named.axes))
        self.summary = f"{stored.name} has the shape {stored.shape} with axes = {keys.axes}"
        self.sizes = {axis: self.data.length(axis) for axis in ORDER}
        for axis, most in MOST.items():
            if self.sizes[axis] > most:
                raise InputError(f"{self.summary}, which makes {self.sizes[axis]} {axis}s; the limit is {most}")
        self.views, self.rows = (
            range(self.sizes[axis])[chosen.start : chosen.stop : chosen.step]
            for axis, chosen in (("view", keys.views), ("row", keys.rows))
        )
        if not (self.views and self.rows):
            raise InputError(f"{'rows' if self.views else 'views'} selects nothing: {self.summary}")
        self.bins, self.columns = self.sizes["bin"], self.sizes["column"]
        self.pixels = len(self.rows) * self.columns
        of_views = [one for one in stored.numberings if len(one.used) in (0, self.sizes["view"])]
        self.lost_frames = lost_frames(of_views)
        with about("counts" if keys.minus_log is None else "minus_log"):
            self.warnings = check_pairs(of_views)

    def rays(self, array: Named, views: range) -> np.ndarray:
        """[bin, view, pixel] for those of the selected views, with length one along what the array lacks."""
        return self.flatten(array.read(view=self.views[views.start : views.stop], row=self.rows))

    def flatten(self, values: np.ndarray) -> np.ndarray:
        if values.shape[-2:] != (1, 1):
            values = np.broadcast_to(values, (*values.shape[:-2], len(self.rows), self.columns))
        return values.reshape(*values.shape[:-2], -1)

    def companion(self, stored: Stored, any_views: bool) -> Named:
        """An array with the data's axes, or with some of them left out."""
        if self.unfolded and stored.unfolded:
            stored = stored.unfolded
        options = [[axis for axis in self.axes if axis not in left] for left in _LEFT_OUT]
        for axes in sorted(options, key=lambda axes: len(axes) != len(stored.shape)):
            for present in (axes, [axis for axis in axes if self.sizes[axis] > 1]):
                if 0 <= len(stored.shape) - len(present) <= stored.shape.count(1):
                    named = name_axes(stored, present)
                    if all(named.length(a) in (1, self.sizes[a]) or (any_views and a == "view") for a in present):
                        return named
        raise InputError(
            f"{stored.name} has the shape {stored.shape}, which does not fit the data: {self.summary}. "
            "Give it those axes in that order; view, bin and row may be left out"
        )

    def mean_frame(self, stored: Stored) -> np.ndarray:
        """A flat or dark field as [bin, 1, pixel], averaged over the finite values of its views."""
        named = self.companion(stored, any_views=self.pixels > 1)
        if stored.size > 100 * max(self.data.stored.size, 10**7):
            raise InputError(f"{stored.name} has the shape {stored.shape}, far larger than the data")
        if self.pixels == 1 and named.length("view") > 1:  # a matrix's rays each have their own
            return self.rays(named, range(len(self.views))).astype(float)
        total, count = 0.0, 0
        frames, step = range(named.length("view")), max(1, 10**7 // (self.bins * self.pixels))
        for first in frames[::step]:
            values = self.flatten(named.read(view=frames[first : first + step], row=self.rows)).astype(float)
            finite = np.isfinite(values)
            total = total + np.where(finite, values, 0).sum(1, keepdims=True)
            count = count + finite.sum(1, keepdims=True)
        return np.where(count, total / np.maximum(count, 1), np.nan)


_LEFT_OUT = ((), ("view",), ("view", "bin"), ("view", "row", "column"), ("view", "bin", "row"), ("bin",), ORDER)
