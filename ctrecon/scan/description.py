"""The keys of a scan description. docs/scans.md says what each means."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from ctrecon.io.schema import Count, Fraction, Keys, NotNegative, Number, OneOrMore, Positive

FORMAT = 2  # in 1, a sensor had no fluorescence unless it said so
FILL_IN = "FILL IN"  # what `describe` writes for a value that the scanner's files do not state
Unit = Literal["eV", "keV", "MeV"]
Axis = Literal["bin", "view", "row", "column", "ray"]


def _one_of(keys: Keys, *names: str) -> None:
    given = [name for name in names if getattr(keys, name) is not None]
    if len(given) != 1:
        raise ValueError(f"give just one of {' and '.join(given)}" if given else f"give one of {', '.join(names)}")


def unfilled(value: Any, place: str = "") -> list[str]:
    """The places in a description that still hold FILL_IN."""
    if isinstance(value, Mapping):
        return [found for key, item in value.items() for found in unfilled(item, f"{place}.{key}".lstrip("."))]
    if isinstance(value, list | tuple):
        nested = ((n, item) for n, item in enumerate(value) if isinstance(item, Mapping | str))
        return [found for n, item in nested for found in unfilled(item, f"{place}[{n}]")]
    return [place] if isinstance(value, str) and value == FILL_IN else []


class MaterialKeys(Keys):
    name: Annotated[str, Field(pattern=r"^[^\x00-\x1f]*[^\s\x00-\x1f][^\x00-\x1f]*$", max_length=200)]
    table: Any = None
    formula: str | None = None
    density_g_cm3: Positive | None = None
    energy_unit: Unit | None = None
    attenuation_unit: Literal["cm2/g", "mm2/g", "m2/kg", "1/cm", "1/mm", "1/m"] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.attenuation_unit and self.table is None:
            raise ValueError("attenuation_unit goes with table")
        return self


MaterialList = Annotated[
    list[Annotated[MaterialKeys, BeforeValidator(lambda v: {"name": v} if isinstance(v, str) else v)]],
    OneOrMore,
    Field(min_length=1, max_length=6),
]


class ImageKeys(Keys):
    shape: Annotated[list[Count], Field(min_length=2, max_length=3)] | None = None
    pixel_mm: Positive | None = None


class Steps(Keys):
    """Evenly spaced angles. `stop` is the angle after the last."""

    start: Number = 0
    step: Number | None = None
    stop: Number | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        _one_of(self, "step", "stop")
        return self


class Selection(Keys):
    start: Annotated[int, Field(ge=0)] = 0
    stop: Count | None = None
    step: Count = 1


class TubeKeys(Keys):
    kvp: Positive | None = None
    spectrum: Any = None
    energy_unit: Unit | None = None
    anode: str = "W"
    anode_angle_deg: Annotated[Positive, Field(le=90)] = 12
    filters_mm: dict[str, NotNegative] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check(self) -> Self:
        _one_of(self, "kvp", "spectrum")
        return self


class DetectorKeys(Keys):
    kind: Literal["counting", "integrating"]
    sensor: str | None = None
    thickness_mm: Positive | None = None
    density_g_cm3: Positive | None = None
    thresholds_keV: Annotated[list[NotNegative], OneOrMore, Field(min_length=1, max_length=256)] | None = None
    fluorescence: bool | None = None
    pixel_mm: Annotated[Number, Field(ge=0.005)] | None = None
    cloud_um: Annotated[NotNegative, Field(le=1000)] | None = None
    blur_keV: NotNegative | None = None
    tail: Fraction | None = None
    response: Any = None
    response_energies_keV: Any = None
    response_heights_keV: Any = None
    response_axes: list[Literal["energy", "height"]] = Field(default=["energy", "height"])

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.sensor is None) != (self.thickness_mm is None):
            raise ValueError("sensor and thickness_mm go together")
        if self.kind == "integrating" and (self.thresholds_keV or self.response is not None):
            raise ValueError("an integrating detector has neither thresholds_keV nor a response")
        if self.thresholds_keV and sorted(set(self.thresholds_keV)) != self.thresholds_keV:
            raise ValueError(f"thresholds_keV must rise, and {self.thresholds_keV} do not")
        if self.response is not None and (self.response_energies_keV is None or self.response_heights_keV is None):
            raise ValueError("a response needs response_energies_keV and response_heights_keV")
        for key in ("fluorescence", "pixel_mm", "cloud_um"):
            if getattr(self, key) and self.sensor is None:
                raise ValueError(f"{key} needs a sensor and its thickness_mm")
            if getattr(self, key) and self.response is not None:
                raise ValueError(f"{key} belongs to the built-in model; a measured response already includes it")
        if self.kind == "integrating" and (self.pixel_mm or self.cloud_um):
            raise ValueError("pixel_mm and cloud_um go with a counting detector")
        return self

    @property
    def fluoresces(self) -> bool:
        if self.fluorescence is not None:
            return self.fluorescence
        return self.sensor is not None and all(given is None for given in (self.blur_keV, self.tail, self.response))

    @property
    def physical(self) -> bool:
        """Whether the sensor's physics gives the response, rather than a blur and a tail or a measurement."""
        return self.fluoresces or (self.sensor is not None and (self.pixel_mm, self.cloud_um) != (None, None))


class BowtieKeys(Keys):
    material: str
    thickness_mm: Any


class AcquisitionKeys(Keys):
    counts: Any = None
    minus_log: Any = None
    axes: list[Axis]
    flat: Any = None
    dark: Any = None
    mask: Any = None
    cumulative: bool = False
    photons: Annotated[list[Positive], OneOrMore] | None = None
    views: Selection = Field(default_factory=Selection)
    rows: Selection = Field(default_factory=Selection)

    geometry: Literal["parallel", "fan", "cone", "matrix"]
    angles_deg: Any = None
    angles_rad: Any = None
    vectors_mm: Any = None
    matrix_cm: Any = None
    pitch_mm: Annotated[list[Positive], OneOrMore, Field(min_length=1, max_length=2)] | None = None
    source_axis_mm: Positive | None = None
    source_detector_mm: Positive | None = None
    axis_column: Any = None
    centre_row: Number | None = None
    offset_mm: Annotated[list[Number], OneOrMore, Field(min_length=2, max_length=2)] | None = None
    feed_mm_per_turn: Number | None = None
    heights_mm: Any = None
    curved: bool = False
    tilt_deg: Annotated[list[Annotated[Number, Field(gt=-60, lt=60)]], OneOrMore, Field(max_length=3)] = Field(
        default_factory=list
    )

    spectra: Any = None
    energies_keV: Any = None
    spectra_axes: list[Literal["energy", "bin", "row", "column"]] | None = None
    energy_unit: Unit | None = None
    energy_keV: Positive | None = None
    tube: TubeKeys | None = None
    detector: DetectorKeys | None = None
    bowtie: BowtieKeys | None = None
    calibration: Any = None
    scatter: Any = None
    glare: Fraction = 0
    glare_mm: Positive | None = None
    object_scatter: Annotated[NotNegative, Field(le=2)] = 0
    object_scatter_mm: Positive | None = None
    dead_time_ns: NotNegative = 0
    exposure_ms: Positive | None = None
    paralysable: bool = False
    pileup: Annotated[NotNegative, Field(le=1)] = 0

    @model_validator(mode="after")
    def _check(self) -> Self:
        _one_of(self, "counts", "minus_log")
        if self.calibration is None:
            _one_of(self, "spectra", "tube", "energy_keV")
        if self.geometry == "matrix":
            _one_of(self, "matrix_cm")
        else:
            _one_of(self, "angles_deg", "angles_rad", "vectors_mm")
        if self.offset_mm is not None and (self.sets("axis_column") or self.sets("centre_row")):
            raise ValueError("offset_mm stands for centre_row and axis_column; give either it or them")
        if self.tube is not None and self.detector is None:
            raise ValueError("a tube needs a detector beside it")
        if self.dead_time_ns and self.exposure_ms is None:
            raise ValueError("dead_time_ns needs exposure_ms, the time over which a view was counted")
        if self.object_scatter and (self.object_scatter_mm is None or self.pitch_mm is None):
            raise ValueError("object_scatter needs object_scatter_mm, the deviation of its kernel, and pitch_mm")
        for key in ("flat", "dark", "cumulative", "dead_time_ns"):
            if self.minus_log is not None and self.sets(key):
                raise ValueError(f"{key} goes with counts; minus_log data are already normalised")
        return self

    def sets(self, key: str) -> bool:
        value, default = getattr(self, key), type(self).model_fields[key].get_default(call_default_factory=True)
        return value is not None if default is None else bool(value != default)


class ScanKeys(Keys):
    ctrecon_format: Count = FORMAT
    materials: MaterialList
    image: ImageKeys = Field(default_factory=ImageKeys)
    acquisition: Annotated[list[AcquisitionKeys], OneOrMore, Field(min_length=1, max_length=64)]

    @model_validator(mode="before")
    @classmethod
    def _not_newer(cls, given: Any) -> Any:
        if isinstance(version := given.get("ctrecon_format"), int) and version > FORMAT:
            raise ValueError(f"ctrecon_format {version} needs a newer ctrecon")
        return given

    @model_validator(mode="before")
    @classmethod
    def _filled_in(cls, given: Any) -> Any:
        if places := unfilled(given):
            raise ValueError(f'put a value in place of "{FILL_IN}" at {", ".join(places)}')
        return given

    @field_validator("acquisition")
    @classmethod
    def _as_its_format_meant(cls, listed: list[AcquisitionKeys], others: ValidationInfo) -> list[AcquisitionKeys]:
        if others.data.get("ctrecon_format") != 1:
            return listed
        for n, keys in enumerate(listed):
            if keys.detector and keys.detector.fluorescence is None:
                detector = keys.detector.model_copy(update={"fluorescence": False})
                listed[n] = keys.model_copy(update={"detector": detector})
        return listed
