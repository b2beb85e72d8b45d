"""Importing the engine, with a word on screen when that will be slow."""

import importlib
import importlib.util
import logging
import os
import sys
from pathlib import Path

from oq_nonergodic.errors import InputError

log = logging.getLogger(__name__)


def load_engine() -> None:
    """Import the engine's hazard library and register our GSIMs."""
    if "openquake.hazardlib" not in sys.modules:
        spec = importlib.util.find_spec("openquake")
        if spec is None:
            raise InputError("The OpenQuake engine is missing. Install without --no-deps.")
        folders = [Path(path, "hazardlib") for path in spec.submodule_search_locations or ()]
        compiled = any(any(folder.glob("__pycache__/contexts*.nbi")) for folder in folders)
        if not compiled and "NUMBA_CACHE_DIR" not in os.environ:
            log.info("The engine compiles its numerical code at first use: about 90 s, once.")
    for module in ("gmpe", "sung_abrahamson_2020"):
        importlib.import_module(f"oq_nonergodic.engine.{module}")
