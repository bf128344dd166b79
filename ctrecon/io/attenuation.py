"""Which column of an attenuation table is the total, and what unit it has."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.columns import letter, which_column, words

MASS_UNITS = {"cm2/g": 1.0, "mm2/g": 0.01, "m2/kg": 10.0, "m2/g": 1e4, "cm2/kg": 1e-3, "cm2/mg": 1e3, "mm2/mg": 10.0}
LINEAR_UNITS = {"1/cm": 1.0, "1/mm": 10.0, "1/m": 0.01, "1/um": 1e4, "1/nm": 1e7}  # each to 1/cm, as those to cm²/g
_LENGTH = r"([cmun]?m)"
_SPELT_OUT = {"centi": "c", "milli": "m", "micro": "u", "nano": "n", "": ""}
_MASS = re.compile(rf"(?<![a-z]){_LENGTH} ?2 ?(?:(?:/|per) ?([km]?g)|([km]?g) ?-1)(?![a-z])")
_LINEAR = re.compile(
    rf"(?:(?:(?<![a-z])(?<!g )|(?<=mu))/|(?<![a-z])(?:per|inv|inverse|reciprocal|over)) ?{_LENGTH}(?![a-z]| ?[23])"
    rf"|(?<![a-z]){_LENGTH}(?: ?- ?1(?![\d.])|1\b| ?inv)"
)
# Signs that values are not in cm²/g, where no unit that is understood says what they are.
_OTHER_QUANTITY = re.compile(
    r"\blinear\b|\blin att|\blac\b|\bbarns?\b|\batom\b|(att\w*|abs\w*) length|free path|\bhvl\b"
)
_BARE_LENGTH = re.compile(r"\b([cmun]?m|inch|in)\d?\W*$")
_ENERGY_ABSORPTION = re.compile(r"\b(m?u ?(en|tr)|energy (abs|transf)\w*)\b")
_NOT_TOTAL = re.compile(rf"\b(wo|w o|without|no|excl\w*)\b|{_ENERGY_ABSORPTION.pattern}")
_PROCESS = re.compile(r"coh|compton|rayleigh|photo(?!n)|pair|\bpr prd|scat|absor|nuclear|electron")
_TOTAL = re.compile(r"\b(mu|u)?tot(al)?\b")
_ATTENUATION = re.compile(r"\b(mu|u|murho|mac|lac|att|atten\w*)\b")
_ONE_PROCESS = re.compile(
    r"\b(wo|w o|(in)?coh(er\w*)?|compton|rayleigh|rayl|(in)?elastic|photo(el\w*|abs\w*|effect|ion\w*)?|pe|tau|pair"
    r"|triplet|pr prd|scat\w*|nuclear)\b"
)
_ALL_PROCESSES = re.compile(
    r"(?<!not )\b(w|with|incl\w*) (coh|rayl|scat)|^(?!.*\b(wo|w o|without|no|excl\w*)\b)(?=.*photo)"
    r"(?=.*(compton|incoh))(?=.*\b(coh|rayl))"
)
_NOT_ATTENUATION = re.compile(
    r"\b(trans|transm\w*|t|i i0|absorbance|optical de\w+|reflect\w*|efficiency|counts|photons|intensity|flux|fluence"
    r"|spectrum|dose|kerma|stopping|f1|f2|delta|beta|hu|hounsfield)\b"
)
_PLAIN = re.compile(r"(values?|y|data|coef\w*|mass coef\w*|(total )?cross section|(col|column|v) ?\d|\d*)")
_ROUNDING = 5e-3  # relative; XCOM prints four figures, and its oldest version three
_FALLS_TO_KEV = 1000  # above this, pair production makes attenuation rise again
_MOST_EDGES = 3  # rising steps that a table of a few rows may owe to edges, as to the three of an L shell
_EDGE_WIDTH = 1.1  # as a ratio of energies; a finely measured edge rises over less
log = logging.getLogger("ctrecon")


def total_column(path: Path, table: np.ndarray, titles: Sequence[str], among: Sequence[int], material: str = "") -> int:
    """Of the columns `among`, the one with the total attenuation, coherent scattering included."""
    names = {n: words(_plain(titles[n])) for n in among}
    if len(among) == 1:
        _check_title(path, titles[among[0]], letter(among[0]), material)
        return among[0]
    whole = [n for n in among if not _NOT_TOTAL.search(names[n]) and not re.search(r"\btransm", names[n])]
    totals = [n for n in whole if _TOTAL.search(names[n]) and not re.search("scat|absor|photo(?!n)", names[n])]
    totals += [n for n in whole if re.search(r"\b(w|with) coh", names[n]) and n not in totals]
    general = [n for n in whole if _ATTENUATION.search(names[n]) or _units(titles[n])]
    general = [n for n in general if not _PROCESS.search(names[n])]
    own = [n for n in whole if words(material) and re.fullmatch(rf"(mu )?{words(material)}", _unitless(titles[n]))]
    for found in (own, totals, general):
        if len(found) == 2 and _proportional(*table[:, found].T):  # once for each gram and once for each length
            found = [n for n in found if _units(titles[n]) <= set(MASS_UNITS)]
        if len(found) == 1:
            return found[0]
    if (total := total_by_values(table[:, among], any(names.values()))) is not None:
        return among[total]
    raise which_column(path, "nothing tells which column is the total attenuation", titles, among)


def _check_title(path: Path, title: str, column: str, material: str) -> None:
    """Of the only column. A title of something else is refused, and one that tells nothing is warned of."""
    name = re.sub(rf"\b{words(material)}\b", "", words(_plain(title))).strip()
    cure = f'If it is the total attenuation, with coherent scattering, say so by naming it: "{path.name}:{column}"'
    attenuates = _ATTENUATION.search(name) or _units(title)
    if _ENERGY_ABSORPTION.search(name):
        kind = "absorbed energy"
    elif _ONE_PROCESS.search(name) and not _ALL_PROCESSES.search(name):
        kind = "only a part of the attenuation"
    elif _NOT_ATTENUATION.search(name) and not attenuates:
        kind = "another quantity than attenuation"
    else:
        known = attenuates or _TOTAL.search(name) or _ALL_PROCESSES.search(name) or _PLAIN.fullmatch(name)
        if not known or "absor" in name:
            log.warning(
                "%s: the title %r does not say that its column is the total attenuation. %s.", path, title, cure
            )
        return
    raise InputError(f"{path}: its only column is titled {title!r}, which is {kind}. {cure}")


def check_falls(name: str, energies: np.ndarray, values: np.ndarray) -> None:
    """Attenuation falls with energy, except across an edge. `energies` are in keV, and in order."""
    kept = (energies > 0) & (energies <= _FALLS_TO_KEV)
    widths, changes = np.diff(np.log(energies[kept])), np.diff(values[kept])
    rising, falling = widths[changes > 0].sum(), widths[changes < 0].sum()
    if ((changes > 0) & (widths > 0)).sum() > _MOST_EDGES and rising > max(falling, np.log(_EDGE_WIDTH)):
        raise InputError(
            f"{name}: its values mostly rise with energy, so they are not attenuation, which falls. Are they a "
            "transmission, or an attenuation length?"
        )


def total_by_values(values: np.ndarray, titled: bool = False) -> int | None:
    """The total's place among `values` [energy, column], if they are laid out as NIST's tables are."""
    if _is_xcom(values):
        return values.shape[1] - 2
    return 0 if values.shape[1] == 1 or (not titled and _is_nist_pair(values)) else None


def _proportional(one: np.ndarray, other: np.ndarray) -> bool:
    return np.allclose(one * other.sum(), other * one.sum(), 4 * _ROUNDING, 0)


def _is_xcom(values: np.ndarray) -> bool:
    """Coherent scattering and other processes, and then their sums with it and without it."""
    if values.shape[1] < 5:
        return False
    sums = np.stack([values[:, :-2].sum(1), values[:, 1:-2].sum(1)], 1)
    return np.allclose(sums, values[:, -2:], _ROUNDING, 0)


def _is_nist_pair(values: np.ndarray) -> bool:
    """μ/ρ and then μen/ρ, which is nearly as large where photons are absorbed, and far less where they scatter."""
    if values.shape[1] != 2 or not (values > 0).all():
        return False
    absorbed = values[:, 1] / values[:, 0]
    return bool(absorbed.max() <= 1 + _ROUNDING and absorbed[values[:, 0].argmax()] > 0.9 and absorbed.min() < 0.6)


def attenuation_unit(path: Path, title: str, header: Sequence[str], given: str | None) -> str:
    """As the column's title says, or else as given, or as the lines above say. With no word of any, it is cm²/g."""
    titled, above = _units(title), _units(" ; ".join(header))
    if given and titled and titled != {given}:
        raise InputError(f"{path}: attenuation_unit is {given}, but the column's title is {title!r}")
    if given:
        return given
    per_gram = re.search(r"/ ?rho|\bmass\b|\bmac\b", _plain(title))
    found = titled or (above & set(MASS_UNITS) if per_gram else above)
    hint = _OTHER_QUANTITY.search(_plain(title)) or _BARE_LENGTH.search(_plain(title))
    if not (hint or found or per_gram):
        hint = _OTHER_QUANTITY.search(_plain(" ; ".join(header)))
    if len(found) > 1 or (hint and not titled and not found & set(LINEAR_UNITS)):
        said = " and ".join(sorted(found)) if len(found) > 1 or not hint else repr(hint[0].strip(" )]"))
        raise InputError(
            f"{path}: its titles say {said}, which leaves the unit of its values in doubt. Set attenuation_unit = "
            '"cm2/g", "1/cm" or "1/mm" beside the table, or convert it to one of those'
        )
    return found.pop() if found else "cm2/g"


def _plain(text: str) -> str:
    """With Greek letters, exponents and the names of units each spelt one way."""
    text = text.lower().replace("\\mu m", "um").replace("μm", "um").replace("μ", "mu").replace("ρ", "rho")
    text = re.sub(r"</?su[pb]>|\\(mathrm|text|rm)|\*\*|[\^{}$\\]", "", text.replace("\u2044", "/"))
    text = re.sub(r"[\u2010-\u2015]", "-", re.sub(r"\((-?\d)\)", r"\1", text))
    text = re.sub(r"(centi|milli|micro|nano|)met(er|re)s?", lambda found: _SPELT_OUT[found[1]] + "m", text)
    text = re.sub(r"grams?\b", "g", re.sub(r"microns?", "um", text))
    return re.sub(r"[\s_·*]+", " ", text)


def _units(text: str) -> set[str]:
    text = _plain(text)
    mass = {f"{found[1]}2/{found[2] or found[3]}" for found in _MASS.finditer(text)}
    linear = {f"1/{found[1] or found[2]}" for found in _LINEAR.finditer(text)}
    return mass & set(MASS_UNITS) | linear


def _unitless(title: str) -> str:
    return words(_LINEAR.sub("", _MASS.sub("", re.sub(r"\(.*\)|\[.*\]", "", _plain(title)))))
