"""The files of one reconstruction on the command line: its result, its picture and its checkpoint."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from ctrecon.cli.terminal import log
from ctrecon.errors import InputError
from ctrecon.io.output import beside, outdated_by, reserved
from ctrecon.reconstruction import commands, methods, sameness
from ctrecon.reconstruction.checkpoint import read_header
from ctrecon.reconstruction.options import Options
from ctrecon.reconstruction.result import Result, load_result
from ctrecon.reconstruction.uncertainty import kept_replicates
from ctrecon.scan.scan import Scan


@dataclass(frozen=True)
class RunFiles:
    result: Path
    picture: Path
    checkpoint: Path

    @classmethod
    def of(cls, result: Path) -> Self:
        return cls(result, beside(result, ".png"), beside(result, ".checkpoint.h5"))

    def has_whole_result(self) -> bool:
        return self.result.exists() and not commands.awaits_error_bars(self.result, self.checkpoint)

    def has_result_of(self, scan: Scan, options: Options) -> bool:
        """A kill may still have come before its picture."""
        with suppress(InputError):
            if self.has_whole_result():
                return not sameness.difference(self.result, scan, options)
        return False

    def complete(self, inputs: Iterable[Path]) -> None:
        """Draw a missing picture. Reserving the files clears what a kill left of their locks and partial copies."""
        files = [self.result, self.picture, self.checkpoint]
        if self.picture.exists():
            with suppress(InputError), reserved(files, False, inputs, files):
                return
        else:
            with reserved(files, False, inputs, [self.result, self.checkpoint]):
                self._draw(load_result(self.result))

    @contextmanager
    def reserved(self, overwrite: bool, resume: bool, inputs: Iterable[Path]) -> Iterator[None]:
        own = [self.checkpoint] if resume and self.checkpoint.exists() else []
        if own and commands.awaits_error_bars(self.result, self.checkpoint):
            own += [self.result, self.picture]
        elif own and self.result.exists() and not overwrite:
            raise InputError(f"{self.result} exists; add --overwrite to go on from the checkpoint and replace it")
        # The checkpoint is looked at first, so that a refusal offers --resume.
        with reserved([self.checkpoint, self.result, self.picture], overwrite, inputs, own):
            refuse_earlier_run(kept_replicates(self.checkpoint).folder, overwrite or resume)
            outdated_by([self.result], [self.picture])
            yield

    def save(self, result: Result) -> None:
        result.save(self.result)
        self._draw(result)

    def _draw(self, result: Result) -> None:
        from ctrecon.export.figures import draw_result

        draw_result(result, self.picture)


def refuse_earlier_run(kept: Path, allowed: bool) -> None:
    """`kept` is a folder of finished pieces of work."""
    if kept.is_dir() and not allowed:
        raise InputError(f"{kept} holds an earlier run; use --resume to go on, or --overwrite to start again")


def checkpoint_to_resume(files: RunFiles, options: Options, prior_given: bool) -> Path:
    """The first release cut a name at its last dot: the state of `-o run_0.5` went to run_0.checkpoint.h5."""
    older = files.result.with_suffix(".checkpoint.h5")
    if files.checkpoint.exists() or not older.is_file():
        return files.checkpoint
    with suppress(InputError):
        saved, now = methods.stored_options(read_header(older).origin.settings).defining(), options.defining()
        if not prior_given and saved["prior"] == "tv":
            now["prior"] = "tv"
        if saved == now:  # else it is another run's, such as that of run_0.7
            log.info("The checkpoint is %s, as the first release named it.", older)
            return older
    return files.checkpoint
