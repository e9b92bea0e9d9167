"""Running a command, and turning errors into messages."""

import importlib
import sys
from argparse import Namespace
from collections.abc import Sequence

from cops_jax._base import compiling_for_one_use
from cops_jax._cli.arguments import build_parser as _parser  # noqa: F401  The test of the released flags reads it.
from cops_jax._cli.arguments import parse
from cops_jax._cli.process import owning_process


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status.

    With no `argv` this is the entry point of `cops-jax` and `python -m cops_jax`, and sets up its process. Given its
    arguments, it changes no setting, and warnings reach the caller as Python's own.
    """
    if argv is not None:
        return _run(parse(argv))
    arguments = parse(sys.argv[1:])
    with owning_process():
        return _run(arguments)


def _run(arguments: Namespace) -> int:
    try:
        with compiling_for_one_use():
            importlib.import_module(f"cops_jax._cli.{arguments.command}").run(arguments)
    except BrokenPipeError:
        return 1
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except (ValueError, ImportError) as error:
        return _fail(str(error))
    except MemoryError:
        return _fail("There is not enough memory for this table. Give fewer rows or columns.")
    except KeyboardInterrupt:
        return 130
    return 0


def _fail(message: str) -> int:
    """Print an error on one line, though a library that we quote may have put several into it."""
    line = " ".join(filter(None, map(str.strip, message.splitlines())))
    print(f"cops-jax: error: {line}", file=sys.stderr)
    return 2
