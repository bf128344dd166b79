"""Calibration on the scan itself: reconstruct, impose what is known of the object, fit the spectra, and repeat."""

from dataclasses import replace

import numpy as np

from ctrecon.calibration.contents import Contents
from ctrecon.calibration.joint import Body, fit_responses, outcome, try_responses
from ctrecon.calibration.parameters import Unknowns
from ctrecon.calibration.verdict import Outcome
from ctrecon.io.progress import phase
from ctrecon.scan.response import Response
from ctrecon.scan.scan import Scan

_ROUNDS = 8
_FIRST_STEPS, _LATER_STEPS = 18, 6  # of a round's fit
_SETTLED = 3e-4  # the rms change in the modelled −log signal at which the rounds end


def fit_own(scan: Scan, contents: Contents, given: list[Response]) -> Outcome:
    samples = contents.draft.samples
    with phase("Calibrating", _ROUNDS) as progress:
        maps = contents.first_maps(given)
        before = try_responses(given, samples, contents.body(maps, given, lenient=not contents.anchor.stated))
        unknowns, responses = Unknowns(scan.acquisitions, _kinds(contents)), given
        for turn in range(_ROUNDS):
            maps = contents.maps(responses) if turn else maps
            body, earlier = contents.body(maps, responses), responses
            after = fit_responses(unknowns, samples, body, _LATER_STEPS if turn else _FIRST_STEPS)
            responses = unknowns.responses()
            progress.advance()
            if turn and _change(earlier, responses, body) < _SETTLED:
                progress.total = progress.done
                break
    found = outcome(unknowns, samples, body, before, after)
    if contents.vials and not found.better:  # the vials are then read with the spectra that will be kept
        maps = contents.maps(given)
    return replace(found, assumed=contents.notes(), warnings=contents.vial_warnings(maps, responses))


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
