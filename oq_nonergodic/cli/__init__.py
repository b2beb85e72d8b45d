"""The command line: a thin layer over the package's functions."""

import atexit
import gc
import io
import sys
from collections.abc import Sequence
from contextlib import suppress

from oq_nonergodic.cli.parser import build_parser
from oq_nonergodic.errors import InputError, abridged
from oq_nonergodic.io import signals
from oq_nonergodic.io.places import ANY_DISK, cannot_write, lack_of_room, written_file


def _say(text: str) -> None:
    with suppress(OSError):  # the terminal may have closed
        print(text, file=sys.stderr)


def _describe(error: OSError) -> str:
    if cause := lack_of_room(error):
        place = written_file(cause) or "the output or a temporary file"
        return str(cannot_write(place, cause, ANY_DISK))
    return f"{error.filename}: {error.strerror}." if error.filename else abridged(str(error))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. The exit status is 1 for a failed check and 2 for a mistake in the input."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # its encoding may lack "±", or a station's name
        sys.stdout.reconfigure(errors="backslashreplace")
    options = build_parser().parse_args(arguments)
    atexit.register(gc.freeze)  # or Python ends by searching all the engine's objects for garbage
    from oq_nonergodic.cli.terminal import terminal  # not before, which keeps --help quick
    from oq_nonergodic.python_terms import terms_settled

    try:
        with signals.raised_as_stopped(), terminal(options.verbose), terms_settled():
            return options.command(options) or 0
    except InputError as error:
        _say(f"error: {abridged(str(error))}")
        return 2
    except OSError as error:  # a disk or a pipe that failed where no step expects it
        _say(f"error: {_describe(error)}")
        return 2
    except signals.Stopped as stop:
        _say(f"Stopped by {stop.name}.")
        return stop.status
    except KeyboardInterrupt:
        return 130
