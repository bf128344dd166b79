"""One image to export, as every format's writer takes it."""

from dataclasses import dataclass

from ctrecon.analysis.volumes import Volume


@dataclass(frozen=True)
class Image:
    name: str
    values: Volume
    unit: str
    kind: str  # DICOM's word for it
    kev: float | None = None
    note: str = ""  # what it is, where the name and unit could mislead
