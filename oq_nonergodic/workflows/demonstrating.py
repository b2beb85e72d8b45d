"""`demo`: worked examples, left as plain jobs that `oq run` accepts."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from oq_nonergodic import progress
from oq_nonergodic.building.request.options import TableOptions
from oq_nonergodic.engine.datastore.reading import POINTER
from oq_nonergodic.engine.messages.relay import relayed
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.hazard import archive
from oq_nonergodic.io import hdf5, logs, signals
from oq_nonergodic.io.files import PathLike, begins_as, checksum, write_bytes
from oq_nonergodic.io.folders import Destination, write_manifest
from oq_nonergodic.python_terms import public
from oq_nonergodic.records.reading import Reading
from oq_nonergodic.report import outputs
from oq_nonergodic.resources import DEMO_JOBS
from oq_nonergodic.workflows import destinations
from oq_nonergodic.workflows.converting import changes_of, convert
from oq_nonergodic.workflows.models.applying import update
from oq_nonergodic.workflows.models.fitting import fit
from oq_nonergodic.workflows.models.specification import Specification
from oq_nonergodic.workflows.running import run
from oq_nonergodic.workflows.tables.building import build_tables
from oq_nonergodic.workflows.tables.trees import logic_tree

#: Sung and Abrahamson (2020), Table 5.
FRENCH_SITES = {"site1": (5.7664, 43.6748, 2100.0), "site2": (-0.1673, 47.2294, 1020.0)}
#: The jobs are small, and a script that calls `demo` may not be ready for spawned workers.
_SERIAL = {"concurrent_tasks": "0"}
log = logging.getLogger(__name__)


def _motions(job: Path, results: Path, case: str) -> pd.DataFrame:
    log.debug("Running %s", job)
    motions = run(job, results, overrides=_SERIAL, quiet=True)
    assert motions is not None
    return motions.assign(case=case)


def _run(folder: Path, name: str) -> pd.DataFrame:
    """Write the logic tree of the table NAME.hdf5, and run job_NAME.ini."""
    logic_tree(folder / f"{name}.hdf5", folder / f"gmpe_logic_tree_{name}.xml")
    return _motions(folder / f"job_{name}.ini", folder / name, name)


def _convert(model: str, folder: Path) -> list[pd.DataFrame]:
    job = convert(folder / "job.ini", model, folder / "nonergodic")
    log.info("What convert changed:\n%s", "\n".join(changes_of(job)))
    return [_motions(job, folder / "results", "converted")]


def _france(folder: Path) -> list[pd.DataFrame]:
    motions = []
    for name, site in progress.steps(FRENCH_SITES.items(), "Cases"):
        log.debug("Building the table of %s: 100 realizations at 5 Hz", name)
        build_tables("france", [site], ["EAS(5)"], folder / f"{name}.hdf5")
        log.debug("Running job_%s_ergodic.ini", name)
        job = folder / f"job_{name}_ergodic.ini"
        run(job, folder / f"{name}_ergodic", overrides=_SERIAL, with_report=False, quiet=True)
        motions.append(_run(folder, name))
    return motions


def _update(folder: Path) -> list[pd.DataFrame]:
    changes = update("france", folder / "synthetic_recordings.csv", folder / "updated_model.hdf5")
    log.info(
        "What the synthetic recordings change:\n%s",
        changes.to_string(index=False, float_format="%.3f"),
    )
    for name, model in (("before", "france"), ("after", folder / "updated_model.hdf5")):
        build_tables(model, [FRENCH_SITES["site2"]], ["EAS(5)"], folder / f"{name}.hdf5")
    return [_run(folder, name) for name in progress.steps(("before", "after"), "Cases")]


def _california(folder: Path) -> list[pd.DataFrame]:
    motions = []
    for case, known in progress.steps((("free", None), ("known", (0.0, 0.0))), "Cases"):
        options = TableOptions(
            known_site_term=known, spacing=0.05, sigma="published", magnitude_range=(5, 7.5)
        )
        job = convert(folder / "job.ini", "california", folder / f"job_{case}", options)
        motions.append(_motions(job, folder / case, f"site term {case}"))
    return motions


def _kotha(folder: Path) -> list[pd.DataFrame]:
    regions, model = folder / "illustrative_regions.geojson", folder / "model.hdf5"
    wanted = Specification("kotha", source_regions=regions, site_regions=regions)
    fit(folder / "synthetic_flatfile.csv", "KothaEtAl2020", model, wanted, Reading())
    for name, nine in (("realizations", False), ("nine_branches", True)):
        options = TableOptions(nine_branches=nine, max_distance=200)
        build_tables(
            model, [(5.7664, 43.6748, 800.0)], ["PGA", "SA(1)"], folder / f"{name}.hdf5", options
        )
    return [
        _run(folder, name) for name in progress.steps(("realizations", "nine_branches"), "Cases")
    ]


def _site_study(folder: Path) -> list[pd.DataFrame]:
    model, terms = folder / "model.hdf5", folder / "illustrative_site_terms.csv"
    fit(folder / "synthetic_flatfile.csv", "KothaEtAl2020", model)
    options = TableOptions(site_terms=terms, site_terms_replace="whole")
    job = convert(folder / "job.ini", model, folder / "nonergodic", options)
    return [_motions(job, folder / "results", "site study")]


def _soil(folder: Path) -> list[pd.DataFrame]:
    options = TableOptions(site_terms=folder / "illustrative_soil.csv")
    job = convert(folder / "job.ini", "site", folder / "on_soil", options)
    return [_motions(job, folder / "results", "on soil")]


@dataclass(frozen=True)
class Example:
    """A worked example, and the names that it takes in its folder beside those of its inputs.

    Each of the ``tables`` has a file, a logic tree and a results folder. ``models`` are the stems
    of model files, ``results`` more results folders, and ``borrowed`` other examples' inputs.
    """

    work: Callable[[Path], list[pd.DataFrame]]
    tables: tuple[str, ...] = ()
    models: tuple[str, ...] = ()
    results: tuple[str, ...] = ()
    borrowed: tuple[str, ...] = ()

    @property
    def files(self) -> list[str]:
        """The tables, trees and models that it makes."""
        trees = [f"gmpe_logic_tree_{name}.xml" for name in self.tables]
        return [*(f"{name}.hdf5" for name in (*self.tables, *self.models)), *trees]


EXAMPLES = {
    "france": Example(_france, tuple(FRENCH_SITES), results=("site1_ergodic", "site2_ergodic")),
    "convert": Example(partial(_convert, "france"), results=("results",)),
    "update": Example(_update, ("before", "after"), ("updated_model",)),
    "california": Example(_california, results=("free", "known")),
    "kotha": Example(_kotha, ("realizations", "nine_branches"), ("model",)),
    "new_zealand": Example(partial(_convert, "new_zealand"), results=("results",)),
    "soil": Example(_soil, results=("results",)),
    "site_study": Example(
        _site_study,
        models=("model",),
        results=("results",),
        borrowed=("kotha/synthetic_flatfile.csv", "kotha/illustrative_zones.xml"),
    ),
}


def _inputs(name: str, folder: Path) -> dict[Path, bytes]:
    """Return an example's input files by their place in its folder, unless others are there."""
    borrowed = (DEMO_JOBS / path for path in EXAMPLES[name].borrowed)
    sources = *sorted((DEMO_JOBS / name).iterdir()), *borrowed
    files = {folder / path.name: path.read_bytes() for path in sources}
    for path, data in files.items():
        if path.exists() and (path.is_dir() or path.read_bytes() != data):
            raise InputError(f"{path} exists and differs from the demo's. Choose another folder.")
    return files


def _check_folder(example: Example, manifest: Path, has_run: bool) -> None:
    """Refuse a folder in which the example would replace a file of the user's."""

    def is_made(path: Path) -> bool:
        is_tree = begins_as(path, rb"(?s).*NonErgodicGMPE")
        return is_tree or destinations.is_our_hdf5(path, hdf5.TABLE, hdf5.MODEL)

    def recognize(folder: Path) -> list[Path]:
        return [folder / name for name in example.files if has_run and is_made(folder / name)]

    Destination(manifest.parent, manifest.name, recognize=recognize).check(*example.files)
    for name in (*example.tables, *example.results):
        results = manifest.parent / name
        logs.check_free(results)
        destinations.of_results(results).check(POINTER, archive.FILE, *outputs.COMMON)


def _record(example: Example, manifest: Path) -> None:
    """List the files that the example has made, so that it may replace them the next time."""
    made = (name for name in example.files if manifest.with_name(name).is_file())
    if checksums := {name: checksum(manifest.with_name(name)) for name in made}:
        with signals.held_off(), suppress(InputError):  # a full disk has stopped the work already
            write_manifest(manifest, checksums)


@public
def demo(folder: PathLike, example: str = "france") -> pd.DataFrame:
    """Run a worked example from illustrative sources, and leave its jobs, tables and reports.

    Parameters
    ----------
    folder : str or path
        Where to work. The example's files never replace any of your own.
    example : str
        "france" for two French sites; "convert" for a job with two regions and several backbones;
        "update" for an instrument at a site; "california" for response spectra at Berkeley; "kotha"
        for regional terms; "new_zealand" for uniform hazard spectra at Christchurch and Wellington;
        "soil" for soil spectra at a site with no recordings; or "site_study" for a study from a
        flatfile and a site response to its report.

    Returns
    -------
    pandas.DataFrame
        The motions at 1e-4 per year, as `run` gives them, for each ``case``.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> motions = nonergodic.demo(".")
    >>> motions[["case", "unit", "ergodic", "mean"]].round(3)
        case unit  ergodic   mean
    2  site1  g s    0.020  0.016
    5  site2  g s    0.022  0.021
    """
    if example not in EXAMPLES:
        raise InputError(f"There is no example {example!r}. Choose from {listing(EXAMPLES)}.")
    chosen, inputs = EXAMPLES[example], _inputs(example, Path(folder))
    manifest = Path(folder, f".demo_{example}.sha256")
    _check_folder(chosen, manifest, has_run=all(map(Path.exists, inputs)))
    with logs.kept_in(folder), relayed():
        for path, data in inputs.items():
            write_bytes(path, data)
        try:
            motions = pd.concat(chosen.work(Path(folder)), ignore_index=True)
        finally:
            _record(chosen, manifest)
    return motions[np.isclose(motions["return_period"], 1e4)]
