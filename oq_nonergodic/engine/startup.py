"""Importing the engine, with a word on screen when that will be slow."""

import importlib
import importlib.util
import logging
import os
import sys
from importlib.machinery import ModuleSpec
from pathlib import Path

from oq_nonergodic import notices
from oq_nonergodic.engine import patches
from oq_nonergodic.errors import InputError

log = logging.getLogger(__name__)


def require_engine() -> ModuleSpec:
    """Find the engine, without importing it."""
    spec = importlib.util.find_spec("openquake")
    if spec is None:
        raise InputError("The OpenQuake engine is missing. Install without --no-deps.")
    return spec


def engine_is_compiled() -> bool:
    """Tell whether numba has cached the engine's code, without importing it."""
    spec = require_engine()
    folders = [
        Path(path, "hazardlib", "__pycache__") for path in spec.submodule_search_locations or ()
    ]
    for cache in (os.environ.get("NUMBA_CACHE_DIR"), os.path.expanduser("~/.cache/numba")):
        folders += Path(cache).glob("*hazardlib_*") if cache else ()
    return any(any(folder.glob("contexts*.nbi")) for folder in folders)


def announce_compilation() -> None:
    """Tell the user if importing the engine is about to take long."""
    if "openquake.hazardlib" not in sys.modules and not engine_is_compiled():
        log.info("The engine compiles its numerical code at first use: about 90 s, once.")


def load_engine() -> None:
    """Import the engine's hazard library, register our GSIMs, and apply our patches."""
    announce_compilation()
    importlib.import_module("openquake.hazardlib")
    for module in ("gmpe", "sung_abrahamson_2020"):
        try:
            importlib.import_module(f"oq_nonergodic.engine.gsim.{module}")
        except Exception as error:  # a job that does not use this GSIM must still run
            notices.warn(
                "gsim-not-registered",
                f"Engine {patches.engine_version()} cannot load our GSIM {module}: {error!r}",
            )
    patches.on_use()
