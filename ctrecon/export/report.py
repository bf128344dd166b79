"""One self-contained HTML page about a result."""

import base64
import io
import json
import shlex
from html import escape
from pathlib import Path
from string import Template

import numpy as np
import tomli_w

from ctrecon.analysis import pictures
from ctrecon.analysis.residuals import EDGES
from ctrecon.export.figures import show_convergence
from ctrecon.io.output import claim, write_text
from ctrecon.physics.materials import known_material
from ctrecon.reconstruction.methods import stored_options
from ctrecon.reconstruction.options import Options
from ctrecon.reconstruction.result import Result

_MOST_VALUES = 12_000_000  # in all images; a larger result is shown at every nth pixel and slice


def write_report(result: Result, path: str | Path, *, overwrite: bool = True) -> None:
    claim(Path(path), overwrite)
    shape = next(iter(result.materials.values())).shape
    facts = {
        "Solver": f"{result.solver} on the {result.backend} back end",
        "Iterations": f"{result.iterations}, {'converged' if result.converged else 'not converged'}",
        "Relative misfit": f"{result.relative_misfit:.3g}",
        "Time": f"{result.solve_seconds:.3g} s",
        "Image": f"{' × '.join(map(str, shape))} pixels of {result.pixel_mm:.4g} mm",
        "Resolution": ", ".join(f"{name} {mm:.2g} mm" for name, mm in result.resolution_mm.items()) or "not known",
        "Version": f"ctrecon {result.version}",
    }
    noise = (
        f"Deviations come from {len(next(iter(result.replicates.values())))} resampled scans. They cover noise, and "
        "not the prior's bias or a wrong spectrum."
        if result.replicates
        else "No uncertainty was estimated; run with --uncertainty for error maps."
    )
    rows = [
        (r["label"], f"{r['ratio']:.2f}", f"{r['typical']:.2f}", f"{r['noise']:.2g}", f"{r['bias']:+.2g}")
        for r in result.residuals
    ]
    page = Template((Path(__file__).parent / "report.html").read_text(encoding="utf-8")).substitute(
        facts="".join(f"<tr><th>{key}</th><td>{escape(value)}</td></tr>" for key, value in facts.items()),
        warnings="".join(f"<li>{escape(warning)}</li>" for warning in result.warnings) or "<li>None.</li>",
        noise=noise,
        plots=_plots(result),
        residuals="".join("<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>" for row in rows),
        command=escape(
            "ctrecon reconstruct scan.toml -o result.h5 "
            + shlex.join(Options.flags(stored_options(result.settings.get("options", {})).stored()))
        ),
        description=escape(tomli_w.dumps(result.settings.get("scan", {}))),
        data=json.dumps(_data(result)).replace("<", "\\u003c"),
    )
    write_text(Path(path), page)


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


def _data(result: Result) -> dict:
    """The images in 16 bits, and attenuation tables from which the page mixes any energy."""
    first = next(iter(result.materials.values()))
    step = int(
        np.ceil((first.size * (len(result.materials) + len(result.uncertainty)) / _MOST_VALUES) ** (1 / first.ndim))
    )
    thinned = (slice(None, None, step),) * first.ndim

    def packed(name: str, image: np.ndarray) -> dict:
        values, (low, high, factor, unit) = image[thinned], pictures.window(image[thinned])
        size = float(np.abs(values).max()) / 32767 or 1.0
        encoded = base64.b64encode(np.round(values / size).astype("<i2").tobytes()).decode()
        return {
            "name": name,
            "values": encoded,
            "size": size,
            "low": float(low),
            "high": float(high),
            "factor": factor,
            "unit": unit,
        }

    energies = np.arange(20.0, 201)
    covered = np.all([material.covers(energies) for material in result._basis], 0)
    energies = energies[covered] if covered.any() else result._basis[0].energies[-1:]
    water = known_material("water").at(energies)
    return {
        "shape": [1, *first[thinned].shape][-3:],
        "step": step,
        "slices": len(first) if first.ndim == 3 else 1,
        "pixel": result.pixel_mm,
        "maps": [packed(name, image) for name, image in result.materials.items()],
        "deviations": [packed(f"{name}: deviation", image) for name, image in result.uncertainty.items()],
        "energies": energies.tolist(),
        "relative": [(material.at(energies) / water).tolist() for material in result._basis],
    }
