"""DICOM CT series with the multi-energy attributes.

The patient's left, posterior and head are x, −y and z, so a viewer shows the rows and columns as they are stored.
"""

import copy
from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset
from pydicom.dataset import FileMetaDataset
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian, generate_uid
from pydicom.valuerep import format_number_as_ds

from ctrecon.analysis import volumes
from ctrecon.export.image import Image
from ctrecon.io.output import atomic, one_line
from ctrecon.reconstruction.result import Result

# For each unit: the factor to DICOM's, its rescale type, and its code (value, scheme, meaning).
_UNITS = {
    "HU": (1, "HU", ("[hnsf'U]", "UCUM", "Hounsfield unit")),
    "g/cm^3": (1000, "MGML", ("mg/cm3", "UCUM", "mg/cm^3")),
    "relative to water": (1, "EDW", ("{ratio}", "UCUM", "ratio")),
    "Z": (1, "Z_EFF", ("129320", "DCM", "Effective Atomic Number")),
}
_LARGEST_STORED = 32767  # in a signed 16-bit pixel
_WINDOW_CENTRE_HU, _WINDOW_WIDTH_HU = 40, 400  # the usual window for soft tissue
_UNKNOWN = (
    *("PatientName", "PatientBirthDate", "PatientSex", "ReferringPhysicianName", "AccessionNumber"),
    *("PositionReferenceIndicator", "KVP", "AcquisitionNumber", "Laterality", "PatientPosition", "Manufacturer"),
)


def _item(**values: Any) -> Dataset:
    item = Dataset()
    for keyword, value in values.items():
        setattr(item, keyword, value)
    return item


def _decimal(number: float) -> str:
    return format_number_as_ds(float(number))


def write_slices(result: Result, images: list[Image], paths: list[list[Path]]) -> None:
    """A series for each image, given the path of each of its slices."""
    study, (x, y, heights) = _study(result), (result._grid.along(axis) for axis in "xyz")
    for number, (image, files) in enumerate(zip(images, paths, strict=True), start=1):
        series, stored = _series(study, image, number)
        for n, (pixels, z, path) in enumerate(zip(stored, heights, files, strict=True), start=1):
            corner = [_decimal(mm) for mm in (x[0], -y[0], z)]
            series.update(_item(SOPInstanceUID=generate_uid(), InstanceNumber=n, PixelData=pixels.tobytes()))
            series.update(_item(ImagePositionPatient=corner, SliceLocation=corner[2]))
            series.file_meta = FileMetaDataset()
            series.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
            with atomic(path) as partial:
                series.save_as(partial, enforce_file_format=True)


def _study(result: Result) -> Dataset:
    now, pixel = datetime.now(), _decimal(result.pixel_mm)
    processing = _item(DecompositionMethod="PROJECTION_BASED", DecompositionDescription=f"ctrecon, {result.solver}")
    return _item(
        **dict.fromkeys(_UNKNOWN), SpecificCharacterSet="ISO_IR 192", SOPClassUID=CTImageStorage, Modality="CT",
        PatientID="ctrecon", StudyID="1", StudyInstanceUID=generate_uid(), FrameOfReferenceUID=generate_uid(),
        StudyDate=f"{now:%Y%m%d}", StudyTime=f"{now:%H%M%S}", SoftwareVersions=f"ctrecon {result.version}",
        PixelSpacing=[pixel, pixel], SliceThickness=pixel, ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
        SamplesPerPixel=1, PhotometricInterpretation="MONOCHROME2",
        BitsAllocated=16, BitsStored=16, HighBit=15, PixelRepresentation=1,
        MultienergyCTAcquisition="YES", MultienergyCTAcquisitionSequence=[_acquisition(result, now)],
        MultienergyCTProcessingSequence=[processing],
    )  # fmt: skip


def _acquisition(result: Result, now: datetime) -> Dataset:
    """A source for each acquisition, and a detector and a path for each bin.

    The standard demands exposures, focal spots and more that no scan description holds. Those are written as zero.
    """
    found: dict[str, list[Dataset]] = defaultdict(list)
    paths, stamp = found["MultienergyCTPathSequence"], f"{now:%Y%m%d%H%M%S}"
    for n, beam in enumerate(result.settings["beams"], start=1):
        first = len(paths) + 1
        for index, (low, high) in enumerate(beam["bins_keV"], start=first):
            detector = _item(XRayDetectorIndex=index, XRayDetectorID=str(n), MultienergyDetectorType="INTEGRATING")
            if not beam["integrating"]:
                detector.MultienergyDetectorType = "PHOTON_COUNTING"
                detector.NominalMinEnergy, detector.NominalMaxEnergy = _decimal(low), _decimal(high)
            found["MultienergyCTXRayDetectorSequence"].append(detector)
            paths.append(
                _item(MultienergyCTPathIndex=index, ReferencedXRaySourceIndex=n, ReferencedXRayDetectorIndex=index)
            )
        used, (to_axis, to_detector) = list(range(first, len(paths) + 1)), beam["distances_mm"]
        items = {
            "MultienergyCTXRaySourceSequence": _item(
                XRaySourceIndex=n, XRaySourceID=str(n), MultienergySourceTechnique="CONSTANT_SOURCE",
                SourceStartDateTime=stamp, SourceEndDateTime=stamp,
            ),
            "CTExposureSequence": _item(
                ReferencedXRaySourceIndex=n, ExposureTimeInms=0.0, XRayTubeCurrentInmA=0.0, ExposureInmAs=0.0,
                ExposureModulationType="NONE",
            ),
            "CTXRayDetailsSequence": _item(
                ReferencedPathIndex=used, KVP=_decimal(beam["top_keV"]), FocalSpots=0, FilterType="UNKNOWN",
                FilterMaterial="UNKNOWN",
            ),
            "CTAcquisitionDetailsSequence": _item(
                ReferencedPathIndex=used, SingleCollimationWidth=beam["row_mm"], TableHeight=0, GantryDetectorTilt=0,
                TotalCollimationWidth=beam["row_mm"] * beam["rows"],
                DataCollectionDiameter=_decimal(result.pixel_mm * result._grid.shape[-1]),
            ),
            "CTGeometrySequence": _item(
                ReferencedPathIndex=used, DistanceSourceToDetector=_decimal(to_detector),
                DistanceSourceToDataCollectionCenter=to_axis,
            ),
        }  # fmt: skip
        for keyword, item in items.items():
            found[keyword].append(item)
    return _item(**found)


def _series(study: Dataset, image: Image, number: int) -> tuple[Dataset, Iterator[np.ndarray]]:
    """What its slices share, and their stored values."""
    factor, rescale, (code, scheme, meaning) = _UNITS[image.unit]
    largest = factor * max(map(abs, volumes.value_range(image.values)))
    slope = 10.0 ** np.ceil(np.log10(max(largest, 1e-3) / _LARGEST_STORED))
    slope = max(slope, 1.0) if image.unit == "HU" else slope
    low, high = np.percentile(factor * volumes.sample(image.values).astype(float), [1, 99.9])
    series = copy.deepcopy(study)
    series.update(_item(
        ImageType=["DERIVED", "PRIMARY", "AXIAL", image.kind], SeriesInstanceUID=generate_uid(), SeriesNumber=number,
        SeriesDescription=one_line(image.name).replace("\\", "/").encode()[:64].decode(errors="ignore"),
        Rows=image.values.shape[-2], Columns=image.values.shape[-1],
        RescaleIntercept=0, RescaleSlope=_decimal(slope), RescaleType=rescale,
        WindowCenter=_decimal(_WINDOW_CENTRE_HU if image.unit == "HU" else (low + high) / 2),
        WindowWidth=_decimal(_WINDOW_WIDTH_HU if image.unit == "HU" else max(high - low, 1)),
        RealWorldValueMappingSequence=[_item(
            RealWorldValueIntercept=0.0, RealWorldValueSlope=float(slope), LUTExplanation=meaning, LUTLabel=rescale,
            MeasurementUnitsCodeSequence=[_item(CodeValue=code, CodingSchemeDesignator=scheme, CodeMeaning=meaning)],
        )],
    ))  # fmt: skip
    series.RealWorldValueMappingSequence[0].add_new("RealWorldValueFirstValueMapped", "SS", -32768)
    series.RealWorldValueMappingSequence[0].add_new("RealWorldValueLastValueMapped", "SS", 32767)
    if image.note:
        series.DerivationDescription = series.ImageComments = image.note
    if image.kev:
        series.MultienergyCTCharacteristicsSequence = [_item(MonoenergeticEnergyEquivalent=float(image.kev))]
    slices = (pixels for block in volumes.blocks(image.values) for pixels in block)
    return series, (np.round(factor * pixels.astype(float) / slope).astype("<i2") for pixels in slices)
