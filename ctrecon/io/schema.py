"""Checks keys and values against a pydantic model, and words the first fault for the user."""

import reprlib
from collections.abc import Mapping
from typing import Annotated, Any, Self, get_args

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from ctrecon.errors import InputError, suggest

# No quantity comes near this or its inverse, and products of a few such are still finite.
LARGEST = 1e30


def _no_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"should be a number, not {str(value).lower()}")
    return value


def _not_vast(value: float) -> float:
    if abs(value) > LARGEST:
        raise ValueError(f"{reprlib.repr(value)} is too large")
    return value


def _not_minute(value: float) -> float:
    if value < 1 / LARGEST:
        raise ValueError(f"{value:g} is too small")
    return value


def _listed(value: Any) -> Any:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return list(value) if isinstance(value, list | tuple) else [value]


Number = Annotated[float, BeforeValidator(_no_truth_value), AfterValidator(_not_vast)]
Positive = Annotated[Number, Field(gt=0), AfterValidator(_not_minute)]
NotNegative = Annotated[Number, Field(ge=0)]
Fraction = Annotated[Number, Field(ge=0, lt=1)]
WholeNumber = Annotated[int, BeforeValidator(_no_truth_value)]
Count = Annotated[WholeNumber, Field(gt=0), AfterValidator(_not_vast)]
OneOrMore = BeforeValidator(_listed)  # a lone value stands for a list of one


class Keys(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, Mapping) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}. {suggest(str(key), cls.model_fields)}{cls._home_of(key)}")
        return given

    @classmethod
    def _home_of(cls, key: str) -> str:
        for name, field in cls.model_fields.items():
            if any(
                key in getattr(kind, "model_fields", ()) for kind in (field.annotation, *get_args(field.annotation))
            ):
                return f" A key of that name belongs under {name}."
        return ""

    @classmethod
    def parse(cls, given: Any) -> Self:
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            raise InputError(_word(error.errors()[0])) from None


def _word(fault: Any) -> str:
    place = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in fault["loc"]).lstrip(".")
    given = repr(fault["input"])[:80]
    if fault["type"] == "missing":
        cause = "this key is required"
    elif fault["type"] == "value_error":
        cause = str(fault["ctx"]["error"])
    elif fault["type"] == "literal_error":
        known = fault["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        cause = f"{given} is not known. {suggest(str(fault['input']), known)}"
    elif fault["type"] == "model_type":
        cause = f"should be a table of keys, not {given}"
    else:
        cause = f"{fault['msg'].removeprefix('Input ')}, not {given}"
    return f"{place}: {cause}" if place else cause
