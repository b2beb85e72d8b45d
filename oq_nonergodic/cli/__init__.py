"""The command line: a thin layer over the package's functions."""

import io
import sys
from collections.abc import Sequence

from oq_nonergodic.cli.parser import build_parser
from oq_nonergodic.errors import InputError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. The exit status is 1 for a failed check and 2 for a mistake in the input."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # its encoding may lack "±", or a station's name
        sys.stdout.reconfigure(errors="backslashreplace")
    options = build_parser().parse_args(arguments)
    from oq_nonergodic.cli.terminal import terminal  # not before, which keeps --help quick

    try:
        with terminal(options.verbose):
            return options.command(options) or 0
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
