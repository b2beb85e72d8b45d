"""Non-ergodic probabilistic seismic hazard analysis in the OpenQuake engine.

Every command is a function here, and raises `InputError` where the command prints an error.
Longitude comes before latitude. Distances are in km, Vs30 in m/s, and adjustments and standard
deviations in natural logarithms.

The examples in the docstrings run in a clone's folder, after ``demo(".")`` has filled it.
"""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.1.0"

# The engine imports this package at every start, so each name loads on its first use. Type
# checkers and editors read the imports below instead. A test keeps the three lists alike.
_HOMES = {
    "CheckRecord": "workflows.checking",
    "Fit": "fitted.imt_fit",
    "Haz45Curves": "haz45.curves",
    "Hazard": "hazard.result",
    "InputError": "errors",
    "Model": "fitted.model",
    "NonErgodicWarning": "notices",
    "Reading": "records.reading",
    "Sigma": "tables.sigma",
    "Sites": "tables.sites",
    "Specification": "workflows.models.specification",
    "Table": "tables.table",
    "TableOptions": "building.request.options",
    "Validation": "fitted.cross_validation.scoring",
    "adjustment_maps": "tables.maps",
    "build_tables": "workflows.tables.building",
    "check": "workflows.checking",
    "convert": "workflows.converting",
    "convert_study": "workflows.converting",
    "demo": "workflows.demonstrating",
    "export_haz45": "workflows.tables.exchanging",
    "fit": "workflows.models.fitting",
    "hyperparameters": "fitted.frames",
    "import_haz45": "workflows.tables.exchanging",
    "info": "workflows.information",
    "logic_tree": "workflows.tables.trees",
    "model_terms": "fitted.frames",
    "predict": "workflows.models.applying",
    "read_haz45_curves": "haz45.curves",
    "read_hazard": "engine.datastore.reading",
    "read_model": "fitted.storage",
    "read_table": "tables.storage",
    "read_validation": "workflows.models.validating",
    "rebuild": "workflows.models.shipped",
    "refit": "workflows.models.refitting",
    "response_spectrum": "spectra.rvt",
    "run": "workflows.running",
    "seal": "workflows.sealing",
    "update": "workflows.models.applying",
    "validate": "workflows.models.validating",
    "variance_budget": "workflows.information",
    "verify": "workflows.verifying",
    "write_report": "workflows.running",
}
__all__ = [
    "CheckRecord",
    "Fit",
    "Haz45Curves",
    "Hazard",
    "InputError",
    "Model",
    "NonErgodicWarning",
    "Reading",
    "Sigma",
    "Sites",
    "Specification",
    "Table",
    "TableOptions",
    "Validation",
    "adjustment_maps",
    "build_tables",
    "check",
    "convert",
    "convert_study",
    "demo",
    "export_haz45",
    "fit",
    "hyperparameters",
    "import_haz45",
    "info",
    "logic_tree",
    "model_terms",
    "predict",
    "read_haz45_curves",
    "read_hazard",
    "read_model",
    "read_table",
    "read_validation",
    "rebuild",
    "refit",
    "response_spectrum",
    "run",
    "seal",
    "update",
    "validate",
    "variance_budget",
    "verify",
    "write_report",
]

if TYPE_CHECKING:
    from oq_nonergodic.building.request.options import TableOptions
    from oq_nonergodic.engine.datastore.reading import read_hazard
    from oq_nonergodic.errors import InputError
    from oq_nonergodic.fitted.cross_validation.scoring import Validation
    from oq_nonergodic.fitted.frames import hyperparameters, model_terms
    from oq_nonergodic.fitted.imt_fit import Fit
    from oq_nonergodic.fitted.model import Model
    from oq_nonergodic.fitted.storage import read_model
    from oq_nonergodic.haz45.curves import Haz45Curves, read_haz45_curves
    from oq_nonergodic.hazard.result import Hazard
    from oq_nonergodic.notices import NonErgodicWarning
    from oq_nonergodic.records.reading import Reading
    from oq_nonergodic.spectra.rvt import response_spectrum
    from oq_nonergodic.tables.maps import adjustment_maps
    from oq_nonergodic.tables.sigma import Sigma
    from oq_nonergodic.tables.sites import Sites
    from oq_nonergodic.tables.storage import read_table
    from oq_nonergodic.tables.table import Table
    from oq_nonergodic.workflows.checking import CheckRecord, check
    from oq_nonergodic.workflows.converting import convert, convert_study
    from oq_nonergodic.workflows.demonstrating import demo
    from oq_nonergodic.workflows.information import info, variance_budget
    from oq_nonergodic.workflows.models.applying import predict, update
    from oq_nonergodic.workflows.models.fitting import fit
    from oq_nonergodic.workflows.models.refitting import refit
    from oq_nonergodic.workflows.models.shipped import rebuild
    from oq_nonergodic.workflows.models.specification import Specification
    from oq_nonergodic.workflows.models.validating import read_validation, validate
    from oq_nonergodic.workflows.running import run, write_report
    from oq_nonergodic.workflows.sealing import seal
    from oq_nonergodic.workflows.tables.building import build_tables
    from oq_nonergodic.workflows.tables.exchanging import export_haz45, import_haz45
    from oq_nonergodic.workflows.tables.trees import logic_tree
    from oq_nonergodic.workflows.verifying import verify
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*globals(), *_HOMES]
