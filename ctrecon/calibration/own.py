"""Calibration on the scan itself: reconstruct, impose what is known of the object, fit the spectra, and repeat."""

from dataclasses import replace

import numpy as np

from ctrecon.calibration.assays import Assay
from ctrecon.calibration.contents import Contents
from ctrecon.calibration.joint import Body, fit_responses, outcome, try_responses
from ctrecon.calibration.parameters import Unknowns
from ctrecon.calibration.verdict import Outcome
from ctrecon.io.progress import phase
from ctrecon.scan.response import Response
from ctrecon.scan.scan import Scan

_ROUNDS = 8
_FIRST_STEPS, _LATER_STEPS = 18, 6  # of a round's fit
_MISREAD = 4  # deviations
_GROSS = (0.5, 1e-3)  # a share, and g/cm³: a fit that leaves a vial further off than both was led astray
_SETTLED = 3e-4  # the rms change in the modelled −log signal at which the rounds end


class OwnFit:
    """`given` are the responses to beat. A second fit, of another model, goes on from the maps of the first."""

    def __init__(self, contents: Contents, given: list[Response]) -> None:
        self.contents, self.samples = contents, contents.draft.samples
        self.maps, self.responses = contents.first_maps(given), given
        body = contents.body(self.maps, given, lenient=not contents.anchor.stated)
        self.before, self.first_assays = try_responses(given, self.samples, body), contents.assays(self.maps, given)
        self.assays = self.first_assays

    def fit(self, scan: Scan, rival: float) -> Outcome:
        """It gives up if its first round does not beat the score of the `rival`."""
        contents, unknowns = self.contents, Unknowns(scan.acquisitions, _kinds(self.contents))
        with phase("Calibrating", _ROUNDS) as progress:
            for turn in range(_ROUNDS):
                if turn:
                    self.maps = contents.maps(self.responses)
                    self.assays = contents.assays(self.maps, self.responses)
                body = contents.body(self.maps, self.responses)
                if turn:  # before that, the maps were read with spectra too different to forecast from
                    body = replace(body, assays=list(self.assays.values()))
                after = fit_responses(unknowns, self.samples, body, _LATER_STEPS if turn else _FIRST_STEPS)
                earlier, self.responses = self.responses, unknowns.responses()
                progress.advance()
                hopeless = not turn and after.cost + unknowns.surprise() > rival
                if hopeless or (turn and _change(earlier, self.responses, body) < _SETTLED):
                    progress.total = progress.done
                    break
        gained = _vials_gained(self.first_assays, self.assays)
        found = outcome(unknowns, self.samples, body, self.before, after, gained)
        warnings = []
        if found.better and not gained and any(map(_grossly_misread, self.assays.values())):
            objection = "a fit left a vial grossly misread"
            found = replace(found, better=False, score=self.before.cost, surprise=0.0, objection=objection)
            warnings.append(f"the spectra are not calibrated, as {objection}.")
        warnings += contents.vial_warnings(self.assays if found.better else self.first_assays)
        return replace(found, assumed=contents.notes(), warnings=warnings)


def _grossly_misread(assay: Assay) -> bool:
    share, least = _GROSS
    return assay.miss > _MISREAD and assay.miss * assay.error > max(share * assay.stated, least)


def _vials_gained(before: dict[int, Assay], after: dict[int, Assay]) -> bool:
    """Whether the vials were clearly misread, and no longer are by half as much."""
    was, now = (max((assay.miss for assay in assays.values()), default=0) for assays in (before, after))
    return was > max(_MISREAD, 2 * now)


def _kinds(contents: Contents) -> set[str]:
    """Without an even anchor, nothing tells glare or scatter from a denser object."""
    return {"gain"} | ({"background"} if contents.anchored else set()) | ({"smooth"} if contents.vials else set())


def _change(earlier: list[Response], later: list[Response], body: Body) -> float:
    """The rms change in the −log signal behind some of the object's rays, in the acquisition where it is greatest."""

    def logs(response: Response, lines: np.ndarray) -> np.ndarray:
        spectra, mu = response.spectra.average().through(body.materials)
        primary = spectra.shares().T @ np.exp(-(mu @ lines[:, ::20]).clip(-3, 200))
        return np.log(primary + response.scatter[:, None] + 1e-30)

    triples = zip(earlier, later, body.lines, strict=True)
    return float(max(np.std(logs(new, lines) - logs(old, lines)) for old, new, lines in triples))
