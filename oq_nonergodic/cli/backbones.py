"""The --backbone of a fit: one GSIM, or CLASS=GSIM once for each tectonic class."""

import argparse
import re
from typing import Any

from oq_nonergodic.cli.options import _Single

#: A GSIM with arguments starts with a bracket, so the signs in those never match.
_OF_CLASS = re.compile(r"\s*([A-Za-z][A-Za-z _-]*?)\s*=\s*(.*)", re.DOTALL)


class Backbones(_Single):
    """Gives a GSIM's text, or a mapping of them by class."""

    def combine(self, before: Any, values: Any, is_repeat: bool) -> Any:
        named = _OF_CLASS.fullmatch(values)
        if is_repeat and isinstance(before, dict) != bool(named):
            raise argparse.ArgumentError(
                self, 'name the tectonic class of each, as in "Crustal=GSIM", or give it once.'
            )
        if not named:
            return super().combine(before, values, is_repeat)
        name, backbone, others = named[1].lower(), named[2].strip(), before or {}
        if (first := others.get(name, backbone)) != backbone:
            raise argparse.ArgumentError(
                self, f"{named[1]} is given twice, as {first} and as {backbone}. Give it once."
            )
        return others | {name: backbone}
