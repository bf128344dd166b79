"""Where the kernels, phantoms and scanner presets are, in a wheel or in a checkout."""

from pathlib import Path

from ctrecon.errors import InputError, suggest


def folder(name: str) -> Path:
    package = Path(__file__).parent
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
