"""Where the coefficient tables, fitted models and demo jobs are installed."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent
# A wheel holds the data folders inside the package; a clone holds them beside it.
_ROOT = _PACKAGE if (_PACKAGE / "gsim_tables").is_dir() else _PACKAGE.parent

GSIM_TABLES = _ROOT / "gsim_tables"
DEMO_JOBS = _ROOT / "demo_jobs"
