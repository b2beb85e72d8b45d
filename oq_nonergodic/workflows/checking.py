"""`check`: whether this installation can be trusted."""

import logging
import platform
import sys
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path

import pandas as pd

from oq_nonergodic import __version__
from oq_nonergodic.engine.installation.process import findings
from oq_nonergodic.python_terms import public

_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "h5py", "shapely", "pyproj", "pyzmq", "toml")
#: No hazard curve depends on these.
_OPTIONAL = ("matplotlib", "jinja2", "fiona", "openpyxl", "tqdm", "xarray", "pyrvt")
_PATCH_COLUMNS = ["feature", "needed_for", "target", "kind", "purpose", "state"]
_RESULT_COLUMNS = [
    *("job", "path", "quantity", "values", "expected", "computed"),
    *("difference_percent", "tolerance_percent", "verdict"),
]
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class CheckRecord:
    """What `check` found.

    Attributes
    ----------
    passed : bool
        Whether every job that ran gave its closed form, and there are no ``problems``.
    facts : dict of str
        The date, the machine, and the versions of Python, the plugin, the engine and the libraries.
    patches : pandas.DataFrame
        Each ``target`` in the engine that the plugin changes or relies on: its ``feature``, what
        that is ``needed_for``, the ``kind`` of patch, its ``purpose`` and its ``state``.
    results : pandas.DataFrame
        For each ``job``, ``path`` (fast or stock) and ``quantity``: the number of ``values``, the
        ``expected`` and ``computed`` ones that are farthest apart, their ``difference_percent``,
        the ``tolerance_percent`` and the ``verdict``.
    problems : tuple of str
        What fails the check apart from a wrong number, such as a patch that a right answer needs.
    cautions : tuple of str
        What does not fail it, such as a patch that only gives speed.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> record = nonergodic.check()
    >>> sorted(set(record.results["path"])), record.problems
    (['fast', 'stock'], ())
    """

    passed: bool
    facts: dict[str, str]
    patches: pd.DataFrame
    results: pd.DataFrame
    problems: tuple[str, ...]
    cautions: tuple[str, ...]


def _versions(names: tuple[str, ...]) -> str:
    def version(name: str) -> str:
        try:
            return metadata.version(name)
        except metadata.PackageNotFoundError:
            return "not installed"

    return ", ".join(f"{name} {version(name)}" for name in names)


@public
def check() -> CheckRecord:
    """Tell whether this installation of the plugin and the engine can be trusted.

    It compares each of the plugin's patches with the engine. Then it runs small jobs on the fast
    and on the stock path, and compares their results with closed forms. That takes under a minute,
    once the engine has compiled itself. The jobs run without workers, in a process and a temporary
    folder of their own, so they do not enter your job list or your data folder.

    Returns
    -------
    CheckRecord
        The versions, the patches, the jobs' results, and whether all of it ``passed``.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> record = nonergodic.check()
    >>> record.passed
    True
    >>> set(record.results["verdict"])
    {'passed'}
    """
    facts = {
        "Date": f"{datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC",
        "Machine": f"{platform.node()}, {platform.platform()}",
        "Python": f"{platform.python_version()}, at {sys.executable}",
        "oq-nonergodic": f"{__version__}, in {Path(__file__).parents[1]}",
        "Engine": "could not be imported",
        "Libraries": _versions(_LIBRARIES),
        "Other libraries": _versions(_OPTIONAL),
    }
    log.info("Examining the engine, and running small jobs in it.")
    found = findings()
    for more in found["facts"]:
        facts |= more
    results = pd.DataFrame(found["results"], columns=_RESULT_COLUMNS)
    verdicts = set(results["verdict"])
    return CheckRecord(
        passed="passed" in verdicts and "FAILED" not in verdicts and not found["problems"],
        facts=facts,
        patches=pd.DataFrame(found["patches"], columns=_PATCH_COLUMNS),
        results=results,
        problems=tuple(found["problems"]),
        cautions=tuple(found["cautions"]),
    )
