"""Where the kernels, phantoms and scanner presets are, in a wheel or in a checkout, and where the cache is."""

import os
import tempfile
from functools import cache
from pathlib import Path

from ctrecon.errors import InputError, suggest


def folder(name: str) -> Path:
    package = Path(__file__).parents[1]
    installed = package / "data" / name
    return installed if installed.is_dir() else package.parent / name


def find(kind: str, name: str | Path) -> Path:
    """The user's own file of that name, or else the preset in the folder `kind`."""
    if Path(name).is_file():
        return Path(name)
    presets = {path.stem: path for path in sorted(folder(kind).glob("*.toml"))}
    stem = Path(name).name.removesuffix(".toml")
    if stem not in presets or Path(name).parent.name not in ("", kind):
        raise InputError(f"{name}: no such file, and no preset of that name in {kind}/. {suggest(stem, presets)}")
    return presets[stem]


@cache
def cache_folder() -> Path:
    """$CTRECON_CACHE, or the user's cache; where that cannot be written, a folder for this run alone."""
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        chosen = Path(os.environ.get("CTRECON_CACHE") or home / "ctrecon")
        chosen.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=chosen).close()
    except (OSError, RuntimeError):
        chosen = Path(tempfile.mkdtemp(prefix="ctrecon-"))
    return chosen
