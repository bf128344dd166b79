"""A sweep's folder: the result of each strength that has ended, and the states from which the rest go on.

Each solve starts from the state in which the one before ended, so that state is kept until the next has ended too.
"""

import logging
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any

from ctrecon.errors import InputError
from ctrecon.model.problem import Problem
from ctrecon.reconstruction.checkpoint import read_header, remove, verify
from ctrecon.reconstruction.methods import stored_options
from ctrecon.reconstruction.options import Options
from ctrecon.reconstruction.origin import Origin
from ctrecon.reconstruction.result import Result, load_result

log = logging.getLogger("ctrecon")


def result_path(folder: Path, strength: float) -> Path:
    return folder / f"strength_{strength:g}.h5"


def state_path(folder: Path, strength: float) -> Path:
    return folder / f"strength_{strength:g}.checkpoint.h5"


@dataclass(frozen=True)
class SweepFiles:
    """`each` are the options in the order of solving. With `overwrite`, another sweep's results may be replaced."""

    folder: Path
    each: list[Options]
    overwrite: bool

    def ended(self, problem: Problem) -> list[Result]:
        """The results of the first strengths, as far as they need not be solved again."""
        found = [self._result(problem, n) for n in range(len(self.each))]
        results = list(takewhile(lambda result: result is not None, found))
        saved = [self._iterations_saved(problem, n) for n in range(len(self.each))]
        while 0 < len(results) < len(found) and saved[len(results) - 1] != results[-1].iterations:
            results.pop()
        if results:
            log.info("The results of %d of the %d strengths are there already.", len(results), len(found))
        if len(results) == len(found):
            self._discard_states(len(found))
        return results

    def save(self, problem: Problem, n: int, result: Result) -> None:
        result.settings["sweep"] = self._origin(problem, n).stored()
        result.save(result_path(self.folder, self.each[n].strength))
        self._discard_states(len(self.each) if n == len(self.each) - 1 else n)

    def _discard_states(self, count: int) -> None:
        for n in range(count):
            remove(self._state(n))

    def _result(self, problem: Problem, n: int) -> Any:
        if not (path := result_path(self.folder, self.each[n].strength)).exists():
            return None
        try:
            result = load_result(path)
            if not self._origin(problem, n).matches(result.settings.get("sweep")):
                raise InputError(f"{path} is from a sweep of another scan, or with other settings or strengths")
        except InputError as refusal:
            self._refuse_unless_overwriting(refusal)
            return None
        return result

    def _iterations_saved(self, problem: Problem, n: int) -> int | None:
        if not (path := self._state(n)).exists():
            return None
        try:
            verify(path, problem.ranks)
            header = read_header(path)
            header.check_settings(stored_options(header.origin.settings), self.each[n])
            header.check_scan(problem)
        except InputError as refusal:
            self._refuse_unless_overwriting(refusal)
            remove(path)
            return None
        return header.iterations

    def _refuse_unless_overwriting(self, refusal: InputError) -> None:
        if not self.overwrite:
            raise InputError(f"{refusal}. With --overwrite, that strength is solved again") from None

    def _origin(self, problem: Problem, n: int) -> Origin:
        options = self.each[n]
        return Origin.of(
            problem, options.defining() | {"iterations": options.iterations, "after": list(options._stronger)}
        )

    def _state(self, n: int) -> Path:
        return state_path(self.folder, self.each[n].strength)
