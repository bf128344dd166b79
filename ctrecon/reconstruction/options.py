"""The options of a reconstruction, checked. `api.reconstruct` says what each means."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from ctrecon.backend.base import MOST_THREADS
from ctrecon.errors import InputError, about, suggest
from ctrecon.io.schema import Count, Keys, NotNegative, Number, OneOrMore, Positive
from ctrecon.penalties.base import REGISTRY

ALIGNED = "aligned-tv"
# The penalty of each prior that is not named after its own.
_PENALTY_OF = {ALIGNED: "l1", "tv": "l1", "joint-tv": "l1", "log-sum": "log", "log-sum-split": "log"}
# What may change between a run and its resumption.
_INCIDENTAL = {
    "iterations",
    "backend",
    "projector",
    "threads",
    "uncertainty",
    "checkpoint",
    "checkpoint_every",
    "resume",
    "max_memory",
}


def _bytes(size: Any) -> Any:
    if not isinstance(size, str):
        return size
    found = re.fullmatch(r"\s*(\d{1,30}(?:\.\d*)?|\.\d+)\s*(?:([kmgt])(i?)b?|b?)\s*", size.lower())
    if not found:
        raise ValueError(f"{size!r} is not a size such as 8GB or 500MB")
    return round(float(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index(found[2] or " "))


def _backend(name: Any) -> Any:
    if isinstance(name, str) and name.lower() == "gpu":  # whose nearest spelling is cpu
        raise ValueError("the back end for a GPU is called 'cuda'")
    return name


def _slices(given: Any) -> str | None:
    """As "A:B", from that, a pair or a slice. Either end may be left out."""
    if given is None:
        return None
    if isinstance(given, slice | range) and given.step in (None, 1):
        given = given.start, given.stop
    pair = isinstance(given, tuple | list) and len(given) == 2
    text = ":".join("" if end is None else str(end) for end in given) if pair else given
    found = re.fullmatch(r"\s*([0-9]{0,9})\s*:\s*([0-9]{0,9})\s*", text) if isinstance(text, str) else None
    if not found:
        raise ValueError(
            f"should be A:B, for the slices from A up to but not including B, counted from 0; not {given!r}"
        )
    start, stop = int(found[1] or 0), int(found[2]) if found[2] else None
    if stop is not None and stop <= start:
        raise ValueError(f"{text} holds no slice. B is not included, so slice {start} alone is {start}:{start + 1}")
    return f"{start}:{stop or ''}"


class Options(Keys):
    binning: Count = 1
    slices: Annotated[str | None, BeforeValidator(_slices)] = None

    solver: str = "admm"
    scheme: Annotated[
        Literal["1", "2", "3", "4", "5", "6", "ncpd", "admm"] | None,
        BeforeValidator(lambda v: v if v is None else str(v)),
    ] = None
    inner: Count | None = None
    published: bool = False
    sigma: Positive | None = None
    mean: bool = False

    prior: str | None = None
    strength: NotNegative = 1
    weight: Annotated[list[NotNegative], OneOrMore] | None = None
    tv_limit: Annotated[list[Positive], OneOrMore] | None = None
    shape: Number | None = None
    anisotropic: bool = False
    nonnegative: bool = False
    loss: str = "poisson"
    clean: bool = True

    iterations: Count | None = None
    tolerance: NotNegative | None = None
    uncertainty: bool = False
    backend: Annotated[Literal["auto", "cuda", "cpu", "numpy"], BeforeValidator(_backend)] = "auto"
    projector: Literal["auto", "astra", "joseph"] = "auto"
    precision: Literal["single", "double"] = "single"
    threads: Annotated[Count, Field(le=MOST_THREADS)] | None = None
    max_memory: Annotated[Count, BeforeValidator(_bytes)] | None = None
    checkpoint: Path | None = None
    checkpoint_every: Count | None = None
    resume: bool = False

    _weakest: float | None = None  # the least strength of the sweep that these are part of
    _stronger: tuple[float, ...] = ()  # the strengths that it solves before this one

    @property
    def prior_name(self) -> str:
        """`methods.choose_options` has named it."""
        assert self.prior
        return self.prior

    @property
    def chosen_slices(self) -> slice | None:
        return slice(*(int(end) if end else None for end in self.slices.split(":"))) if self.slices else None

    @property
    def penalty_name(self) -> str | None:
        unweighted = not (self.strength and any(self.weight or [1]))
        return None if self.prior_name == "none" or unweighted else _PENALTY_OF.get(self.prior_name, self.prior_name)

    @classmethod
    def flags(cls, options: dict[str, Any]) -> list[str]:
        """The command-line flags for those that differ from their defaults."""
        flags = []
        for key, value in options.items():
            if key in cls.model_fields and value != cls.model_fields[key].default:
                flag = ("--no-" if value is False else "--") + key.replace("_", "-")
                listed = value if isinstance(value, list) else [value]
                flags.append(flag if isinstance(value, bool) else f"{flag}={','.join(map(str, listed))}")
        return flags

    @property
    def aligned(self) -> bool:
        """Whether aligned total variation is at work."""
        return self.prior_name == ALIGNED and self.strength > 0

    @property
    def damped(self) -> bool:
        """Whether a prior is known to be at work with at least its usual strength, in every solve of the run."""
        strength = self.strength if self._weakest is None else self._weakest
        return bool(self.penalty_name) and strength >= 1 and not (self.weight or self.tv_limit or self.published)

    def stored(self) -> dict[str, Any]:
        """As a result keeps them."""
        return self.model_dump(mode="json", exclude={"checkpoint", "checkpoint_every", "resume"})

    def defining(self) -> dict[str, Any]:
        return {key: value for key, value in self.stored().items() if key not in _INCIDENTAL}

    def check_together(self) -> None:
        if self.prior_name not in (priors := ["none", *_PENALTY_OF, *REGISTRY]):
            raise InputError(f"prior: {self.prior!r} is not known. {suggest(self.prior_name, priors)}")
        if self.loss not in (
            losses := ["poisson", "unweighted", *(name for name, kind in REGISTRY.items() if kind.smooth)]
        ):
            raise InputError(f"loss: {self.loss!r} is not known. {suggest(self.loss, losses)}")
        if self.shape is not None and self.penalty_name == "l1":
            raise InputError(f"shape: the prior {self.prior_name} has no shape parameter")
        if self.penalty_name:
            with about("shape"):
                REGISTRY[self.penalty_name](self.shape)
        plain = self.prior_name == "none"
        rules = [
            (self.published and self.loss != "poisson", "a published iteration has its own loss"),
            (self.published and self.uncertainty, "uncertainty needs a run that converges, not a published iteration"),
            (self.loss == "unweighted" and self.uncertainty, "uncertainty needs a loss that knows the noise"),
            (plain and (any(self.weight or []) or self.shape is not None), "weight and shape need a prior"),
            (
                self.prior_name == ALIGNED and (self.weight or self.tv_limit or self.anisotropic or self.published),
                f"{ALIGNED} takes strength, but not weight, tv_limit, anisotropic or published",
            ),
            (self.tv_limit and (self.prior_name != "tv" or self.weight), "tv_limit stands in place of tv's weight"),
            ((self.resume or self.checkpoint_every) and not self.checkpoint, "give checkpoint, the file's path"),
        ]
        for broken, rule in rules:
            if broken:
                raise InputError(rule)


def per_material(values: list[float], count: int, key: str) -> np.ndarray:
    if len(values) not in (1, count):
        raise InputError(f"{key}: give one number, or one for each of the {count} materials, not {len(values)}")
    return np.array(values, float) * np.ones(count)
