"""All that we change in the engine while it runs."""

import importlib
from contextlib import AbstractContextManager

from oq_nonergodic.engine import replacing


def replaced(target: str, value: object) -> AbstractContextManager[None]:
    """Replace one of the engine's names for the length of a block."""
    module, _, path = target.partition(":")
    *holders, name = path.split(".")
    owner = importlib.import_module(f"openquake.{module}")
    for holder in holders:
        owner = getattr(owner, holder)
    return replacing.attribute(owner, name, value)
