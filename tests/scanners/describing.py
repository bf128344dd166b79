"""What the tests of each format share: describing a source, and editing the result as a user would."""

import tomllib

import numpy as np

import ctrecon


def keys_of(source):
    """The one acquisition's keys, and what `describe` returned."""
    found = ctrecon.describe(source)
    (keys,) = tomllib.loads(found.text)["acquisition"]
    return keys, found


def wanted(found):
    return sorted(line.partition(":")[0].partition(".")[2] for line in found.missing)


def acquisition_of(source, **edits):
    """With keys filled in, or deleted by None."""
    keys = {key: value for key, value in (keys_of(source)[0] | edits).items() if value is not None}
    return ctrecon.Scan(["water"], {"shape": [2, 4, 4], "pixel_mm": 0.01}, [keys]).acquisitions[0]


def all_counts(acquisition):
    """[bin, view, row, column]"""
    layout = acquisition.layout
    return acquisition.raw(range(len(layout.views))).reshape(layout.bins, -1, len(layout.rows), layout.columns)


def frames(*shape):
    return np.random.default_rng(1).integers(100, 3000, shape).astype("u2")


def distance_from_rays(acquisition, points):
    """How far, in mm, each ray [view, row, column] passes from its point."""
    places, directions = acquisition.placement.geometry.rays()
    return np.linalg.norm(np.cross(points - 10 * places, directions), axis=-1)
