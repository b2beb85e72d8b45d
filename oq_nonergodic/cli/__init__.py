"""The command line: a thin layer over the package's functions."""

import logging
import sys
from collections.abc import Sequence

from oq_nonergodic.cli.parser import build_parser
from oq_nonergodic.errors import InputError


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. The exit status is 1 for a failed check and 2 for a mistake in the input."""
    options = build_parser().parse_args(arguments)
    logger, handler = logging.getLogger("oq_nonergodic"), logging.StreamHandler()
    handler.setFormatter(_Formatter())
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False  # the engine takes over the root logger
    try:
        return options.command(options) or 0
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    finally:
        logger.removeHandler(handler)
        logger.propagate = True
