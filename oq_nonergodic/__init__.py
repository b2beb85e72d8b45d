"""Non-ergodic probabilistic seismic hazard analysis in the OpenQuake engine.

Every command is a function here. They load on first use, so that importing the package, which
the engine does at every start, costs nothing.
"""

import importlib

__version__ = "0.1.0"

_HOMES = {
    "InputError": "errors",
    "Reading": "model.flatfile",
    "Specification": "workflows.fitting",
    "TableOptions": "tables.options",
    "build_tables": "workflows.tables",
    "demo": "workflows.demonstrating",
    "export_haz45": "workflows.exchanging",
    "fit": "workflows.fitting",
    "import_haz45": "workflows.exchanging",
    "info": "workflows.information",
    "logic_tree": "workflows.tables",
    "predict": "workflows.fitting",
    "read_hazard": "engine.results",
    "read_haz45_curves": "tables.haz45_curves",
    "read_model": "model.storage",
    "read_table": "tables.storage",
    "rebuild": "workflows.shipped",
    "response_spectrum": "spectra.rvt",
    "run": "workflows.running",
    "update": "workflows.fitting",
    "validate": "workflows.validating",
    "verify": "workflows.verifying",
    "write_report": "workflows.running",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*globals(), *_HOMES]
