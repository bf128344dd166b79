"""Materials and spectra from their keys."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from ctrecon.errors import InputError, about
from ctrecon.io.arrays import open_array
from ctrecon.physics import detector
from ctrecon.physics.materials import Material, known_material
from ctrecon.physics.sensor import Pixel, Sensor, usual_cloud_um
from ctrecon.physics.spectra import Spectra
from ctrecon.physics.tube import tube_spectrum
from ctrecon.scan.description import AcquisitionKeys, BowtieKeys, DetectorKeys, MaterialKeys, TubeKeys
from ctrecon.scan.layout import Layout, name_axes
from ctrecon.scan.placement import finite_list
from ctrecon.scan.tabulated import material_from_table, not_negative, spectrum_table, text_table

_PLAIN_BLUR_KEV, _PLAIN_TAIL = 3.0, 0.1  # where these two stand for all that a sensor does
_NOISE_KEV = 2.0  # electronic noise and the spread of thresholds between pixels; chips have about 1 to 3
_WIDEST_PIXEL_MM = 1.0  # a wider pitch is taken as several pixels added up
_USUAL_PIXEL_MM = 0.3  # where the geometry states no pitch


def build_materials(listed: list[MaterialKeys], folder: Path) -> list[Material]:
    materials: list[Material] = []
    for n, keys in enumerate(listed):
        with about(f"materials[{n}]"):
            if keys.table is None:
                material = replace(known_material(keys.formula or keys.name, keys.density_g_cm3), name=keys.name)
            elif keys.formula:
                raise InputError("give just one of table and formula")
            else:
                with about("table"):
                    material = material_from_table(keys, folder)
            for other in materials:
                if other.name.lower() == material.name.lower() or np.array_equal(other.values, material.values):
                    raise InputError(f"{other.name!r} and {material.name!r} are one material, listed twice")
        materials.append(material)
    return materials


def count_bins(keys: AcquisitionKeys, folder: Path) -> int:
    """For a scanner, which has no data to tell it."""
    if not keys.sets("spectra"):
        return len((keys.detector and keys.detector.thresholds_keV) or [0])
    if keys.energies_keV is None:
        with about("spectra"):
            return spectrum_table(keys.spectra, folder, "spectrum", keys.energy_unit).values.shape[1]
    with about("spectra, as an array beside energies_keV"):
        stored = open_array(keys.spectra, folder)
        return name_axes(stored, keys.spectra_axes or ["energy", "bin"], "spectra_axes").length("bin")


def completed_detector(keys: AcquisitionKeys) -> DetectorKeys:
    """With a value for each key that its model uses."""
    given = keys.detector
    assert given is not None
    if given.kind == "integrating" or given.response is not None:
        return given
    usual = {"blur_keV": _PLAIN_BLUR_KEV, "tail": _PLAIN_TAIL}
    if given.physical and given.thickness_mm:
        usual = {
            "pixel_mm": min(*(keys.pitch_mm or [_USUAL_PIXEL_MM]), _WIDEST_PIXEL_MM),
            "cloud_um": usual_cloud_um(given.thickness_mm) if given.tail is None else 0.0,  # a tail stands for sharing
            "blur_keV": _NOISE_KEV,
            "tail": 0.0,
        }
    missing = {key: value for key, value in usual.items() if getattr(given, key) is None}
    return given.model_copy(update=missing | {"fluorescence": given.fluoresces})


def build_spectra(keys: AcquisitionKeys, layout: Layout, folder: Path) -> Spectra:
    if keys.energy_keV:
        key, spectra = "energy_keV", Spectra(np.array([keys.energy_keV]), np.ones((1, 1)))
    elif keys.tube and keys.detector:
        with about("tube"):
            energies, photons = tube_photons(keys.tube, folder)
        with about("detector"):
            signal = detect(completed_detector(keys), energies, folder)
        key, spectra = "detector", Spectra(energies, photons[:, None] * signal)
    else:
        with about(key := "spectra"):
            spectra = _given(keys, layout, folder)
    if spectra.bins != layout.bins:
        table = text_table(keys.spectra, folder) if spectra.bins > layout.bins else None
        cure = f'. To use only some columns, name them by title or letter, as in "{table[0].name}:B,C"' if table else ""
        raise InputError(
            f"{key}: the spectra have {spectra.bins} bins (shape {spectra.counts.shape}), but the data have "
            f"{layout.bins}: {layout.summary}{cure}"
        )
    if not (lit := spectra.average().open_beam()[:, 0] > 0).all():
        raise InputError(f"{key}: bin {lit.argmin()} (counted from 0) gets no photons")
    if keys.bowtie:
        passed, mm = bowtie_profile(keys.bowtie, spectra.energies, layout, folder)
        spectra = spectra.filtered(passed[:, None, None] ** mm)
        if not spectra.open_beam().any(0).all():
            raise InputError(f"bowtie: it lets no photons through where it is {mm.max():g} mm thick")
    return spectra


def bowtie_profile(keys: BowtieKeys, energies: np.ndarray, layout: Layout, folder: Path) -> tuple[np.ndarray, ...]:
    """What 1 mm lets through [energy], and the mm before each pixel."""
    with about("bowtie"):
        with about("thickness_mm"):
            profile = not_negative(finite_list(keys.thickness_mm, folder))
        mm = np.interp(np.linspace(0, 1, layout.columns), np.linspace(0, 1, len(profile)), profile)
        return known_material(keys.material).transmission(energies.clip(1), 1), np.tile(mm, len(layout.rows))


def _given(keys: AcquisitionKeys, layout: Layout, folder: Path) -> Spectra:
    if keys.energies_keV is None:
        if not text_table(keys.spectra, folder) and open_array(keys.spectra, folder).shape[1:] != (layout.bins + 1,):
            raise InputError("an array of spectra needs energies_keV beside it")
        table = spectrum_table(keys.spectra, folder, "spectrum", keys.energy_unit, layout.bins)
        return Spectra(table.energies, table.values)
    with about("energies_keV"):
        energies = finite_list(keys.energies_keV, folder)
    stored = open_array(keys.spectra, folder)
    default = (
        ["bin", "energy"] if stored.shape == (layout.bins, len(energies)) != stored.shape[::-1] else ["energy", "bin"]
    )
    named = name_axes(stored, keys.spectra_axes or default[: len(stored.shape)], "spectra_axes")
    if named.length("energy") != len(energies):
        raise InputError(
            f"there are {len(energies)} energies_keV, but the shape is {stored.shape} with axes {named.axes}"
        )
    if any(named.length(axis) not in (1, layout.sizes[axis]) for axis in ("row", "column")):
        raise InputError(f"the shape is {stored.shape} with axes {named.axes}, but {layout.summary}")
    if not 4 <= energies.max() <= 25_000:
        raise InputError(f"energies_keV reach {energies.max():g}, which cannot be keV")
    counts = not_negative(layout.flatten(named.read(("energy", "bin", "row", "column"), row=layout.rows)))
    order = np.argsort(energies)
    return Spectra(energies[order], counts[order, :, 0] if counts.shape[2] == 1 else counts[order])


def tube_photons(keys: TubeKeys, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    if keys.kvp:
        energies, photons = tube_spectrum(keys.kvp, keys.anode, keys.anode_angle_deg)
    else:
        with about("spectrum"):
            table = spectrum_table(keys.spectrum, folder, "tube", keys.energy_unit)
            energies, columns = table.energies, table.values
            if not (energies >= 1).any():
                raise InputError("it has no energy of 1 keV or more")
        energies, photons = energies[energies >= 1], columns[energies >= 1, 0] / columns[:, 0].max().clip(1e-300)
    for name, mm in keys.filters_mm.items():
        with about("filters_mm"):
            photons = photons * known_material(name).transmission(energies, mm)
    return energies, photons


def detect(keys: DetectorKeys, energies: np.ndarray, folder: Path) -> np.ndarray:
    """The signal [energy, bin] for each photon that arrives, by a completed detector."""
    absorbed, sensor = np.ones((len(energies), 1)), None
    if keys.sensor and keys.thickness_mm:
        with about("sensor"):
            material = _sensor_material(keys.sensor, keys.density_g_cm3)
            absorbed -= material.transmission(energies, keys.thickness_mm)[:, None]
        sensor = Sensor(material, keys.thickness_mm, keys.fluoresces) if keys.physical else None
    if keys.kind == "integrating":
        return sensor.absorbed_energy(energies)[:, None] if sensor else absorbed * energies[:, None]
    thresholds = np.array(keys.thresholds_keV or [0.0])
    if thresholds[-1] >= energies[-1]:
        raise InputError(f"thresholds_keV reach {thresholds[-1]:g}, but the spectrum ends at {energies[-1]:g} keV")
    if keys.response is None:
        blur, tail = keys.blur_keV or 0.0, keys.tail or 0.0
        if sensor and keys.pixel_mm and keys.thresholds_keV:
            return Pixel(sensor, keys.pixel_mm, keys.cloud_um or 0.0, blur, tail).counts(energies, thresholds)
        return absorbed * detector.binned(energies, thresholds, blur, tail)
    with about("response"):
        with about("response_energies_keV"):
            incident = finite_list(keys.response_energies_keV, folder)
        with about("response_heights_keV"):
            heights = finite_list(keys.response_heights_keV, folder)
        named = name_axes(open_array(keys.response, folder), keys.response_axes, "response_axes")
        response = not_negative(named.read(("energy", "height")))
        if (
            response.shape != (len(incident), len(heights))
            or min(np.diff(v).min(initial=np.inf) for v in (incident, heights)) <= 0
        ):
            raise InputError(
                f"its shape {response.shape} needs rising energies and heights, not {len(incident)} and {len(heights)}"
            )
        if energies[-1] > incident[-1] * 1.02:
            raise InputError(f"it ends at {incident[-1]:g} keV, but the spectrum at {energies[-1]:g} keV")
    bins = detector.binned_response(response, heights, thresholds)
    return absorbed * np.stack([np.interp(energies, incident, column) for column in bins.T], 1)


@cache
def _sensor_material(name: str, density: float | None) -> Material:
    """One object for each, so that what is worked out for a sensor is found again."""
    return known_material(name, density)
