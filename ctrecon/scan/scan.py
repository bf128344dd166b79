"""A scan: its materials, its image and its acquisitions."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from ctrecon.errors import InputError, about
from ctrecon.io.text import read_toml
from ctrecon.scan.acquisition import Acquisition
from ctrecon.scan.description import ScanKeys
from ctrecon.scan.hardware import build_materials
from ctrecon.scan.image import image_grid
from ctrecon.scan.portable import files_of


class Scan:
    """A scan, from the keys of a scan description. Wherever that names a file, a NumPy or CuPy array will do.

    The keys of a lone acquisition may be given directly:

        Scan(["water", "iodine"], counts=counts, axes=["bin", "view", "column"], geometry="parallel", ...)
    """

    def __init__(
        self,
        materials: Sequence[str | Mapping[str, Any]],
        image: Mapping[str, Any] | None = None,
        acquisition: Sequence[Mapping[str, Any]] | Mapping[str, Any] | None = None,
        **keys: Any,
    ) -> None:
        if keys and acquisition is not None:
            raise InputError(f"put {', '.join(keys)} inside each acquisition")
        self._read({"materials": materials, "image": image or {}, "acquisition": acquisition or keys}, None)

    def _read(self, description: dict[str, Any], path: Path | None) -> None:
        self.description, self.path = description, path
        self.folder = path.parent.absolute() if path else Path.cwd()
        with about(path) if path else nullcontext():
            keys = ScanKeys.parse(description)
            self.materials = build_materials(keys.materials, self.folder)
            self.acquisitions = []
            for n, given in enumerate(keys.acquisition):
                with about(f"acquisition[{n}]"):
                    self.acquisitions.append(Acquisition(given, self.folder, n, f"{path}: " if path else ""))
                    self.acquisitions[-1].response.spectra.through(self.materials)
            bins = sum(acquisition.layout.bins for acquisition in self.acquisitions)
            if bins < len(self.materials):
                names = ", ".join(material.name for material in self.materials)
                raise InputError(f"materials: {bins} bins cannot tell {len(self.materials)} materials apart ({names})")
            with about("image"):
                self.grid = image_grid(keys.image, [a.placement.geometry for a in self.acquisitions])

    def files(self) -> set[Path]:
        """The description's own file, and those that it names."""
        return files_of(self.description, self.folder) | ({self.path.resolve()} if self.path else set())


def described(description: dict[str, Any], path: Path) -> Scan:
    """The scan that `path` would hold, were this description in it."""
    scan = Scan.__new__(Scan)
    scan._read(description, path)
    return scan


def load_scan(path: str | Path) -> Scan:
    """Read a scan description. Its arrays are checked now, and read when they are needed."""
    return described(read_toml(Path(path)), Path(path))
