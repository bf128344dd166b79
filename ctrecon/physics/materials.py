"""Materials as tables of mass attenuation."""

import re
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import xraylib

from ctrecon.errors import InputError, suggest

_ELEMENTS = """hydrogen helium lithium beryllium boron carbon nitrogen oxygen fluorine neon sodium magnesium aluminium
silicon phosphorus sulfur chlorine argon potassium calcium scandium titanium vanadium chromium manganese iron cobalt
nickel copper zinc gallium germanium arsenic selenium bromine krypton rubidium strontium yttrium zirconium niobium
molybdenum technetium ruthenium rhodium palladium silver cadmium indium tin antimony tellurium iodine xenon caesium
barium lanthanum cerium praseodymium neodymium promethium samarium europium gadolinium terbium dysprosium holmium erbium
thulium ytterbium lutetium hafnium tantalum tungsten rhenium osmium iridium platinum gold mercury thallium lead bismuth
polonium astatine radon francium radium actinium thorium protactinium uranium"""
_ALIASES = {
    "Water, Liquid": "water",
    "Air, Dry (near sea level)": "air",
    "Bone, Cortical (ICRP)": "bone, cortical bone",
    "Tissue, Soft (ICRP)": "soft tissue, tissue",
    "Adipose Tissue (ICRP)": "adipose, fat",
    "Muscle, Skeletal": "muscle",
    "Blood (ICRP)": "blood",
    "Brain (ICRP)": "brain",
    "Lung (ICRP)": "lung",
    "Polymethyl Methacralate (Lucite, Perspex)": "pmma, acrylic, lucite, perspex, plexiglas, polymethyl methacrylate",
    "Polytetrafluoroethylene (Teflon)": "ptfe, teflon",
    "Polyethylene": "pe, hdpe",
    "Polyoxymethylene": "pom, delrin",
    "Polyvinyl Chloride": "pvc",
    "Kapton Polyimide Film": "kapton",
    "Polyethylene Terephthalate (Mylar)": "pet, mylar",
    "Polycarbonate (Makrolon, Lexan)": "polycarbonate",
    "Nylon, type 6 and type 6/6": "nylon",
    "Glass, Plate": "glass",
    "Al": "aluminum",
    "Cs": "cesium",
    "S": "sulphur",
}
_FORMULAS = {  # with the density in g/cm³
    "cdte": ("CdTe", 5.85),
    "czt": ("Cd0.9Zn0.1Te", 5.78),
    "cdznte": ("Cd0.9Zn0.1Te", 5.78),
    "gaas": ("GaAs", 5.32),
    "csi": ("CsI", 4.51),
    "gos": ("Gd2O2S", 7.32),
    "gd2o2s": ("Gd2O2S", 7.32),
    "gadox": ("Gd2O2S", 7.32),
    "hydroxyapatite": ("Ca10(PO4)6(OH)2", 3.16),
    "h2o": ("H2O", 1.0),
}
_EDGE_MARGIN = 0.004  # keV; xraylib's jumps lie up to 2.5 eV from the edges that it lists
_SUBSTEPS = (np.arange(32) + 0.5) / 32 - 0.5


@dataclass(frozen=True, eq=False)
class Material:
    name: str
    energies: np.ndarray  # not falling; an edge is two rows at (nearly) one energy
    values: np.ndarray  # cm²/g
    density: float | None = None  # the usual one, g/cm³
    elements: dict[int, float] = field(default_factory=dict)  # mass fraction by atomic number, if known

    def covers(self, energies: np.ndarray) -> np.ndarray:
        return (energies >= self.energies[0] * (1 - 1e-6)) & (energies <= self.energies[-1] * (1 + 1e-6))

    def at(self, energies: np.ndarray | float) -> np.ndarray:
        """cm²/g, interpolated in log-log."""
        return np.exp(np.interp(np.log(energies), np.log(self.energies), np.log(self.values.clip(1e-30))))

    def over_steps(self, energies: np.ndarray) -> np.ndarray:
        """The same on a spectrum's grid, where a step that holds an edge gets its mean."""
        values = self.at(energies)
        if len(energies) > 1:
            gaps = np.diff(energies)
            widths = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps)).clip(max=0.1 * energies)
            jumps = (np.diff(self.energies) < 3 * _EDGE_MARGIN) & (np.diff(self.values) > 0)
            cut = (np.abs(energies[:, None] - self.energies[1:][jumps]) < widths[:, None] / 2).any(1)
            values[cut] = self.at(energies[cut, None] + widths[cut, None] * _SUBSTEPS).mean(1)
        return values

    def transmission(self, energies: np.ndarray, mm: float) -> np.ndarray:
        return np.exp((-self.over_steps(energies) * self.usual_density() * mm / 10).clip(max=50))

    def usual_density(self) -> float:
        if self.density is None:
            raise InputError(f"the density of {self.name} is not known; give density_g_cm3")
        return self.density

    def composition(self) -> dict[int, float]:
        """For a bare table, the mixture of elements that attenuates most like it."""
        if self.elements:
            return self.elements
        from scipy.optimize import nnls

        inside = (self.energies >= 10) & (self.energies <= 500)
        energies, values = self.energies[inside], self.values[inside]
        basis = np.array([[xraylib.CS_Total(z, float(e)) for z in range(1, 93)] for e in energies])
        shares = nnls(basis / values[:, None], np.ones(len(values)), maxiter=10_000)[0]
        return {z: share for z, share in enumerate(shares.tolist(), start=1) if share > 0}


def _key(name: str) -> str:
    return re.sub(r"[\W_]+", " ", name.lower()).strip()


@cache
def _names() -> dict[str, str]:
    """Every name that is understood, to a NIST name or an element's symbol."""
    names = {_key(name): name for name in xraylib.GetCompoundDataNISTList()}
    names |= {name: xraylib.AtomicNumberToSymbol(z) for z, name in enumerate(_ELEMENTS.split(), start=1)}
    return names | {alias: name for name, aliases in _ALIASES.items() for alias in aliases.split(", ")}


def _formula(text: str) -> tuple[dict, float | None] | None:
    try:
        found = xraylib.CompoundParser(text)
        xraylib.CS_Total(max(found["Elements"]), 50.0)
    except (ValueError, TypeError):
        return None
    if not np.isfinite(found["massFractions"]).all():  # a count has overflowed
        return None
    lone = len(found["Elements"]) == 1
    return found, xraylib.ElementDensity(found["Elements"][0]) if lone else None


@cache
def _tabulate(name: str) -> Material:
    key = _key(name)
    density: float | None
    if key in _FORMULAS:
        found, density = xraylib.CompoundParser(_FORMULAS[key][0]), _FORMULAS[key][1]
    elif _names().get(key) in xraylib.GetCompoundDataNISTList():
        found = xraylib.GetCompoundDataNISTByName(_names()[key])
        density = found["density"]
    elif parsed := _formula(_names().get(key, name.strip())) or (len(key) <= 2 and _formula(key.title())):
        found, density = parsed
    else:
        known = suggest(key, [*_names(), *_FORMULAS])
        raise InputError(f"{name!r} is not a known material, an element or a formula. {known}")
    elements = dict(zip(found["Elements"], found["massFractions"], strict=True))
    edges = np.array([edge for z in elements for shell in range(9) if (edge := _edge(z, shell)) > 1.1])
    grid = np.geomspace(1, 790, 450)
    grid = np.concatenate([grid, edges - _EDGE_MARGIN, edges + _EDGE_MARGIN])
    grid = np.unique(grid[(np.abs(grid[:, None] - edges) > 0.99 * _EDGE_MARGIN).all(1)])
    values = sum(share * np.array([xraylib.CS_Total(z, e) for e in grid.tolist()]) for z, share in elements.items())
    return Material(name, grid, np.asarray(values), density, elements)


def _edge(z: int, shell: int) -> float:
    try:
        return xraylib.EdgeEnergy(z, shell)
    except ValueError:
        return 0.0


def known_material(name: str, density: float | None = None) -> Material:
    """By NIST name, common alias, element name or symbol, or formula."""
    material = _tabulate(name)
    return material if density is None else replace(material, density=density)


def tabulated_material(name: str, energies: np.ndarray, values: np.ndarray, density: float | None) -> Material:
    energies, values = energies[energies > 0], values[energies > 0]
    if len(energies) < 2 or not values.any():
        raise InputError("an attenuation table needs at least two rows, and values above zero")
    order = np.lexsort((values, energies))  # across an edge, attenuation rises
    energies, values = energies[order], values[order]
    twice = np.flatnonzero(np.diff(energies) == 0)
    energies[twice] *= 1 - 1e-9
    if density is None and (_key(name) in _names() or _key(name) in _FORMULAS):
        density = _tabulate(name).density
    return Material(name, energies, values, density)
