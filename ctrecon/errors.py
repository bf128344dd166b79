"""The errors that ctrecon raises on purpose."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

_KEPT_CHARACTERS = 1200  # at each end of a message that quotes a vast piece of its input


class InputError(ValueError):
    """The input or the call is at fault. The command line exits with status 2."""

    def __str__(self) -> str:
        text = super().__str__()
        return text if len(text) <= 2 * _KEPT_CHARACTERS else f"{text[:_KEPT_CHARACTERS]} … {text[-_KEPT_CHARACTERS:]}"


class RunError(RuntimeError):
    """The input was accepted but the run could not finish. The command line exits with status 1."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known words, or lists them all if there are few."""
    spelt = {name.lower(): name for name in known}
    near = get_close_matches(word.lower(), spelt, n=3, cutoff=0.6)
    if near:
        return "Did you mean " + " or ".join(repr(spelt[name]) for name in near) + "?"
    return "Choose from " + ", ".join(spelt.values()) + "." if len(spelt) <= 40 else "Nothing known is close to it."


@contextmanager
def about(place: object) -> Iterator[None]:
    """Put a file or key in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
