"""Blocks of detector pixels that are taken as one: their rays, their spectra and their data."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ctrecon.projectors.geometry import Beams, unit
from ctrecon.scan.faults.filling import fill_in
from ctrecon.scan.response import Response


@dataclass(frozen=True)
class Blocks:
    """`rows` and `columns` hold the first of each block, so their steps are a block's height and width."""

    detector: tuple[int, int]  # its rows and columns
    rows: range
    columns: range

    @property
    def size(self) -> int:
        return self.rows.step * self.columns.step

    def beams(self, beams: Beams) -> Beams:
        """The rays to the middle of each block."""
        down, along = (
            starts.start + (len(starts) * starts.step - count) / 2
            for starts, count in zip((self.rows, self.columns), self.detector, strict=True)
        )
        centre, across = beams.centre + along * beams.across, beams.across
        if beams.curved:  # the middle moves along the arc
            angle, outward = beams.column_angle(), beams.outward()
            sine, cosine = np.sin(along * angle), np.cos(along * angle)
            centre = beams.centre + sine / angle * across + (cosine - 1) * outward
            across = cosine * across - sine * np.linalg.norm(across, axis=1, keepdims=True) * unit(outward)
        return replace(
            beams,
            centre=centre + down * beams.up,
            across=across * self.columns.step,
            up=beams.up * self.rows.step,
            rows=len(self.rows),
            columns=len(self.columns),
        )

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum over each block of `values` [..., pixel]."""
        frames = values.reshape(*values.shape[:-1], *self.detector)
        rows, columns = self.rows, self.columns
        lines = reduce(np.add, (frames[..., n : _end(rows) : rows.step, :] for n in _first_block(rows)))
        sums = reduce(np.add, (lines[..., n : _end(columns) : columns.step] for n in _first_block(columns)))
        return np.reshape(sums, (*values.shape[:-1], -1))

    def response(self, response: Response) -> Response:
        """A block's signal is the mean of its pixels' signals, and so is the shape of its spectra."""
        spectra, open_beam = response.spectra, response.open_beam
        if spectra.counts.ndim == 3:
            counts = self.total(spectra.shares()) / self.size * self.total(spectra.open_beam())
            spectra = replace(spectra, counts=counts)
        if open_beam is not None and open_beam.shape[1] > 1:
            open_beam = self.total(open_beam)
        return replace(response, spectra=spectra, open_beam=open_beam)

    def data(self, signal: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each block's signal [bin, view, pixel] and its weight, which with equal pixels are those of summed counts.

        A masked pixel adds no weight. Its neighbours stand in for its signal, which keeps the block's ray in its
        middle: bins that lacked different pixels would otherwise see different parts of an edge.
        """
        if self.size == 1:
            return self.total(signal), self.total(weights)
        masked = ~(weights > 0)
        used = self.total((~masked).astype(weights.dtype))
        with np.errstate(divide="ignore"):
            variance = self.total(np.where(masked, 0, 1 / weights))
        if masked.any():
            signal, frames = signal.copy(), (*signal.shape[:-1], *self.detector)
            fill_in(signal.reshape(frames), masked.reshape(frames))
        return self.total(signal) * (used > 0) / self.size, used**2 / np.where(used > 0, variance, 1)


def _first_block(starts: range) -> range:
    return range(starts.start, starts.start + starts.step)


def _end(starts: range) -> int:
    return starts[-1] + starts.step


def middle_blocks(count: int, size: int) -> range:
    """The first of each whole block among `count` items. What is left over is shared between the two ends."""
    size = min(size, count)
    spare = count % size
    return range(spare // 2, spare // 2 + count - spare, size)
