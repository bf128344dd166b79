"""The options of a reconstruction. docs/reconstructing.md says what each means."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ctrecon.errors import suggest
from ctrecon.io.schema import Count, Keys, NotNegative, Number, OneOrMore, Positive
from ctrecon.penalties.base import REGISTRY

ALIGNED = "aligned-tv"
# The penalty of each prior that is not named after its own.
_PENALTY_OF = {ALIGNED: "l1", "tv": "l1", "joint-tv": "l1", "log-sum": "log", "log-sum-split": "log"}
# What may change between a run and its resumption.
_INCIDENTAL = {
    "iterations",
    "backend",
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
    found = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?)b?|b?)\s*", size.lower())
    if not found:
        raise ValueError(f"{size!r} is not a size such as 8GB or 500MB")
    return round(float(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index(found[2] or " "))


class Options(Keys):
    solver: Literal["admm", "epd", "mocca", "lbfgs", "two-step"] = "admm"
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
    backend: Literal["auto", "cuda", "cpu", "numpy"] = "auto"
    precision: Literal["single", "double"] = "single"
    threads: Annotated[Count, Field(le=4096)] | None = None
    max_memory: Annotated[Count, BeforeValidator(_bytes)] | None = None
    checkpoint: Path | None = None
    checkpoint_every: Count | None = None
    resume: bool = False

    @property
    def prior_name(self) -> str:
        """Published iterations have no prior unless one is asked for. Barber and Sidky's is joint across materials."""
        if self.prior or self.solver == "two-step":
            return self.prior or "none"
        if self.published and not self.tv_limit:
            return "none" if not self.weight else "joint-tv" if self.solver == "admm" else "tv"
        return "tv" if self.weight or self.tv_limit or self.anisotropic else ALIGNED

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
                flag = "--" + "no-" * (value is False) + key.replace("_", "-")
                listed = value if isinstance(value, list) else [value]
                flags.append(flag if isinstance(value, bool) else f"{flag}={','.join(map(str, listed))}")
        return flags

    @property
    def aligned(self) -> bool:
        """Whether aligned total variation is at work."""
        return self.prior_name == ALIGNED and self.strength > 0

    def stored(self) -> dict[str, Any]:
        """As a result keeps them. The prior is named, since the default may change."""
        kept = self.model_dump(mode="json", exclude={"checkpoint", "checkpoint_every", "resume"})
        return kept | {"prior": self.prior_name}

    @classmethod
    def from_stored(cls, kept: dict[str, Any]) -> Self:
        """A file that names no prior is from the first release, whose default was TV."""
        options = cls.parse(kept)
        if options.prior is None and options.prior_name == ALIGNED:
            return options.model_copy(update={"prior": "tv"})
        return options

    def defining(self) -> dict[str, Any]:
        return {key: value for key, value in self.stored().items() if key not in _INCIDENTAL}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.prior_name not in (priors := ["none", *_PENALTY_OF, *REGISTRY]):
            raise ValueError(f"prior: {self.prior!r} is not known. {suggest(self.prior_name, priors)}")
        if self.loss not in (
            losses := ["poisson", "unweighted", *(name for name, kind in REGISTRY.items() if kind.smooth)]
        ):
            raise ValueError(f"loss: {self.loss!r} is not known. {suggest(self.loss, losses)}")
        if self.penalty_name:
            REGISTRY[self.penalty_name](self.shape)
        splitting, plain = self.solver in ("admm", "epd", "mocca"), self.prior_name == "none"
        rules = [
            (self.scheme and self.solver != "epd", "scheme goes with the epd solver"),
            (self.inner and self.solver != "mocca", "inner goes with the mocca solver"),
            (self.mean and self.solver != "admm", "mean goes with the admm solver"),
            ((self.published or self.sigma) and not splitting, "published and sigma go with admm, epd or mocca"),
            (self.solver == "two-step" and not (plain and self.loss == "poisson"), "two-step takes no prior or loss"),
            (self.published and self.loss != "poisson", "a published iteration has its own loss"),
            (self.published and self.uncertainty, "uncertainty needs a run that converges, not a published iteration"),
            (self.loss == "unweighted" and self.uncertainty, "uncertainty needs a loss that knows the noise"),
            (plain and (any(self.weight or []) or self.shape is not None), "weight and shape need a prior"),
            (
                self.prior_name == ALIGNED and (self.weight or self.anisotropic or self.published),
                f"{ALIGNED} takes strength, but not weight, anisotropic or published",
            ),
            (self.tv_limit and (self.prior_name != "tv" or self.weight), "tv_limit stands in place of tv's weight"),
            (self.tv_limit and not splitting, "tv_limit goes with admm, epd or mocca"),
            ((self.resume or self.checkpoint_every) and not self.checkpoint, "give checkpoint, the file's path"),
        ]
        for broken, rule in rules:
            if broken:
                raise ValueError(rule)
        return self
