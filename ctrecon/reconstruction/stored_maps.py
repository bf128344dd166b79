"""Takes a result's maps to its file and back, without the whole of a large one in memory."""

import io

import h5py
import numpy as np

from ctrecon.analysis import volumes
from ctrecon.io.mapped import private_mapping
from ctrecon.io.output import escape

KINDS = ("materials", "uncertainty", "replicates")
UNITS = "g/cm^3"
Images = dict[str, dict[str, np.ndarray]]  # by kind, and then by material


def write(file: h5py.File, images: Images) -> None:
    for kind in filter(images.get, KINDS):
        group = file.create_group(kind, track_order=True)
        for name, image in images[kind].items():
            dataset = group.create_dataset(escape(name), image.shape, image.dtype)
            dataset.attrs.update(name=name, units=UNITS)
            if image.ndim < 3:
                dataset[...] = image
                continue
            for replicate in np.ndindex(image.shape[:-3]):
                for slab in volumes.slabs_of(image[replicate]):
                    dataset[*replicate, slab] = volumes.read(image[replicate], slab)


def read(file: h5py.File, raw: io.FileIO) -> Images:
    """`raw` is the same file as bytes. Changing a map leaves the file as it is."""
    datasets = {kind: {item.attrs["name"]: item for item in file.get(kind, {}).values()} for kind in KINDS}
    size = sum(dataset.nbytes for named in datasets.values() for dataset in named.values())
    try:
        mapping = private_mapping(raw) if size >= volumes.MAPPED_BYTES else None
    except OSError:  # not every file system can
        mapping = None

    def values(dataset: h5py.Dataset) -> np.ndarray:
        start = dataset.id.get_offset()  # None if another program has compressed it
        if mapping is None or start is None:
            return dataset[...]
        return np.ndarray(dataset.shape, dataset.dtype, mapping, start)

    return {kind: {name: values(dataset) for name, dataset in named.items()} for kind, named in datasets.items()}
