"""The command line: parse, call, print. Nothing heavy is imported until a command runs."""

import os
import sys
import time
from collections.abc import Sequence
from importlib import import_module

from ctrecon.cli.parser import build_parser
from ctrecon.errors import InputError, RunError
from ctrecon.io.signals import signals_held, signals_interrupting


def main(argv: Sequence[str] | None = None) -> int:
    try:
        with signals_interrupting():
            return _run(argv)
    except InputError as error:
        return _fail(str(error), 2)
    except RunError as error:
        return _fail(str(error), 1)
    except MemoryError:
        return _fail("out of memory; --max-memory makes the run work in chunks", 1)
    except KeyboardInterrupt:
        return _fail("interrupted", 1)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception:
        import traceback

        return _fail(f"this is a fault in ctrecon.\n{traceback.format_exc()}", 1)


def _run(argv: Sequence[str] | None) -> int:
    arguments = build_parser().parse_args(argv)
    if arguments.command == "reconstruct":
        with signals_held():  # a rank that left before MPI had started could not end the others
            import_module("ctrecon.backend.ranks").launched()
    from ctrecon.backend.base import limited_threads
    from ctrecon.cli.terminal import messages
    from ctrecon.io.output import locking_outputs

    module, function = arguments.handler.split(".")
    handler = getattr(import_module(f"ctrecon.cli.{module}"), function)
    with messages(arguments.quiet), limited_threads(getattr(arguments, "thread_limit", None)), locking_outputs():
        return handler(arguments) or 0


def _fail(message: str, status: int) -> int:
    mpi = sys.modules.get("mpi4py.MPI")
    said = f"ctrecon: error: {message}"
    if mpi and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1:  # the other ranks may be waiting for this one
        with signals_held():
            if mpi.COMM_WORLD.rank:
                time.sleep(2)  # rank 0 most likely has the same to say, and will end the job first
            print(said, file=sys.stderr, flush=True)
            time.sleep(0.2)  # for the launcher to pass the message on
            mpi.COMM_WORLD.Abort(status)
    print(said, file=sys.stderr, flush=True)
    return status
