"""One self-contained HTML page about a result. Its layout, style and script are in page/."""

import base64
import io
import json
import logging
import shlex
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
import tomli_w

from ctrecon.analysis import pictures
from ctrecon.analysis.contents import own_regions
from ctrecon.analysis.regions import select_named
from ctrecon.analysis.residuals import EDGES
from ctrecon.analysis.volumes import Volume
from ctrecon.export import account
from ctrecon.export.figures import show_convergence
from ctrecon.export.viewer import viewer_data
from ctrecon.io.arguments import as_flag, as_path
from ctrecon.io.output import reserved, write_text
from ctrecon.reconstruction.methods import stored_options
from ctrecon.reconstruction.options import Options
from ctrecon.reconstruction.result import Result, as_result

_PAGE = Path(__file__).parent / "page"
_OWN_REGIONS = (
    "No region was given, so these were picked from the maps themselves. A part that is picked for being bright reads "
    "high where it is mostly noise. Give your own with --circle, --box or --labels."
)
log = logging.getLogger("ctrecon")


def write_report(
    result: Result, path: str | Path, *, regions: Mapping[str, Any] | None = None, overwrite: bool = True
) -> None:
    """Write one HTML page that needs no other file and no network.

    Args:
        result: A reconstruction, from `reconstruct` or `load_result`.
        path: The page's file name.
        regions: Regions for the table, by name. Each is a mask of the maps' shape, or a dict of one keyword of
            `Result.region`, as in {"vial": {"circle_mm": (18, 12, 5)}}. Default: the whole object, and the bright part
            of each map.
        overwrite: Whether to replace a file that exists. Default: True.
    """
    result, path, overwrite = as_result(result), as_path("path", path), as_flag("overwrite", overwrite)
    given = {} if regions is None else select_named(result._grid, regions)
    with reserved([path], overwrite, result._files_to_spare()):
        write_text(path, _page(result, given))


def _page(result: Result, given: dict[str, Volume]) -> str:
    masks, name = given or own_regions(result.materials), account.scan_name(result)
    layout, style, script = ((_PAGE / f"report.{kind}").read_text(encoding="utf-8") for kind in ("html", "css", "js"))
    options = stored_options(result.settings.get("options", {})).stored()
    states = result._input_states()
    for warning in (changes := account.input_warnings(states)):
        log.warning("%s", warning)
    inputs = account.input_rows(result, states)
    return Template(layout).substitute(
        style=style,
        script=script,
        title=escape(f"ctrecon report: {name}" if name else "ctrecon report"),
        scan=_facts(account.scan_facts(result)),
        run=_facts(account.run_facts(result)),
        warnings=_items(changes + account.other_warnings(result) or ["None."]),
        calibration=_items(account.calibration(result)),
        corrections=_items(account.corrections(result)),
        regions=_region_table(result, masks),
        regions_note="" if given else _OWN_REGIONS,
        noise=account.uncertainty(result),
        plots=_plots(result),
        residuals=_residual_table(result),
        command=escape("ctrecon reconstruct scan.toml -o result.h5 " + shlex.join(Options.flags(options))),
        description=escape(_description(result)),
        machine=_facts(account.machine_facts(result)),
        inputs=_table(("Input", "When this page was written", "File", "SHA-256"), inputs) if inputs else "",
        data=json.dumps(viewer_data(result, masks)).replace("<", "\\u003c"),
    )


def _facts(facts: Mapping[str, str]) -> str:
    return "".join(f"<tr><th>{escape(key)}</th><td>{escape(value)}</td></tr>" for key, value in facts.items())


def _items(lines: Iterable[str]) -> str:
    """A line that begins with a space belongs under the one before."""
    return "".join(
        f"""{'<li class="inner">' if line.startswith(" ") else "<li>"}{escape(line.strip())}</li>""" for line in lines
    )


def _table(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return row("th", titles) + "".join(row("td", cells) for cells in rows)


def _region_table(result: Result, masks: dict[str, Volume]) -> str:
    rows = []
    for name, measurements in zip(masks, result._regions(list(masks.values()), False, None), strict=True):
        found = measurements.values()
        first = next(iter(found))
        means = [_with_error(1000 * each.mean, 1000 * each.error) for each in found]
        rows.append([name, *means, f"{first.volume_mm3:.7g}", str(first.pixels)])
    return _table(["Region", *(f"{name}, mg/cm³" for name in result.materials), "Volume, mm³", "Pixels"], rows)


def _with_error(mean: float, error: float) -> str:
    """The error to two digits, and the mean to the same place."""
    if not error > 0:
        return f"{mean:z.2f}"
    places = int(np.clip(1 - np.floor(np.log10(error)), 0, 4))
    return f"{mean:z.{places}f} ± {error:.{places}f}"


def _residual_table(result: Result) -> str:
    titles = ("Bin", "Misfit over noise", "The same from the rms", "Noise in −log signal", "Mean in −log signal")
    rows = [
        (r["label"], f"{r['typical']:.2f}", f"{r['ratio']:.2f}", f"{r['noise']:.2g}", f"{r['bias']:+.2g}")
        for r in result.residuals
    ]
    return _table(titles, rows)


def _description(result: Result) -> str:
    """With the format that it was read as, on which the meaning of some keys depends."""
    return tomli_w.dumps({"ctrecon_format": result.settings.get("scan_format", 1)} | result.settings.get("scan", {}))


def _plots(result: Result) -> str:
    figure, ((left, right),) = pictures.panels(1, 2)
    show_convergence(left, result)
    middles = (EDGES[1:] + EDGES[:-1]) / 2
    for residual in result.residuals:
        density = np.array(residual["histogram"]) / max(sum(residual["histogram"]), 1) / np.diff(EDGES)
        right.plot(middles, density, label=residual["label"])
    right.plot(middles, np.exp(-(middles**2) / 2) / np.sqrt(2 * np.pi), "k--", label="noise alone")
    right.set(title="Residuals by bin", xlabel="deviations")
    right.legend(fontsize="x-small")
    figure.savefig(picture := io.BytesIO(), format="png", dpi=120)
    return base64.b64encode(picture.getvalue()).decode()
