"""The three files of a calibration, which are written as one set."""

from collections.abc import Callable, Iterable
from pathlib import Path

from ctrecon.io.arguments import as_flag
from ctrecon.io.output import beside, reserved, together, write_text
from ctrecon.scan.response import Response, save_calibration


def paths_of(description: Path) -> list[Path]:
    """With its spectra and its picture."""
    return [description, beside(description, ".calibration.h5"), beside(description, ".png")]


def save_set(
    path: Path,
    overwrite: bool,
    inputs: Iterable[Path],
    responses: list[Response],
    notes: list[str],
    draw: Callable[[Path], None],
    text: str | None,
) -> None:
    """`text` is the description's, if one is to be written."""
    _, stored, picture = paths = paths_of(path)
    with reserved(paths[text is None :], as_flag("overwrite", overwrite), inputs), together():
        save_calibration(stored, responses, notes)
        draw(picture)
        if text is not None:
            write_text(path, text)
