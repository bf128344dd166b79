"""A file for each value of `solver`, with that name and a class called `METHOD`. Nothing else lists them."""

import pkgutil
from importlib import import_module
from typing import Any

from ctrecon.errors import InputError, suggest
from ctrecon.reconstruction.method import Method
from ctrecon.reconstruction.options import ALIGNED, Options

# Options that only some methods have, and the values that ask for nothing.
_NEUTRAL: dict[str, tuple] = {
    "prior": (None, "none"),
    "loss": ("poisson",),
    "published": (False,),
    "mean": (False,),
    **dict.fromkeys(("scheme", "inner", "sigma", "tv_limit"), (None,)),
}


def names() -> list[str]:
    return [module.name.replace("_", "-") for module in pkgutil.iter_modules(__path__)]


def find(name: str) -> type[Method]:
    if name not in names():
        raise InputError(f"solver: {name!r} is not known. {suggest(name, names())}")
    return import_module(f"{__name__}.{name.replace('-', '_')}").METHOD


def choose_options(keywords: dict[str, Any]) -> Options:
    """The keywords checked, each alone and all together, and with the prior named."""
    options = Options.parse(keywords)
    method = find(options.solver)
    for key, neutral in _NEUTRAL.items():
        if getattr(options, key) not in neutral and key not in method.takes:
            takers = [name for name in names() if key in find(name).takes]
            raise InputError(f"{key} goes with the {' or '.join(takers)} solver, and not with {options.solver}")
    options = options.model_copy(update={"prior": options.prior or method.default_prior(options)})
    options.check_together()
    return options


def stored_options(kept: dict[str, Any]) -> Options:
    """Those of a result or a checkpoint. One that names no prior is from when the default was TV."""
    options = choose_options(kept)
    if kept.get("prior") is None and options.prior == ALIGNED:
        return options.model_copy(update={"prior": "tv"})
    return options
