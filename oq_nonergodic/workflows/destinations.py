"""Each command's output folder: its manifest, and how to recognize our files where it has none."""

import glob
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

import h5py

from oq_nonergodic.engine.datastore.reading import POINTER
from oq_nonergodic.hazard import archive
from oq_nonergodic.hazard.archive import archives_in
from oq_nonergodic.io import hdf5
from oq_nonergodic.io.files import PathLike, begins_as, check_output
from oq_nonergodic.io.folders import Destination
from oq_nonergodic.report import outputs

Inputs = Iterable[PathLike | None]
#: How the engine begins the names of its exports, which it ends with the calculation's number.
_EXPORTS = (
    *("realizations", "hazard_curve-*", "hazard_map-*", "hazard_uhs-*", "quantile_*-*"),
    *("Mag*-*", "Dist-*", "Lon_Lat*-*", "TRT*-*", "mean_disagg_by_src", "mean_rates_by_src*"),
    *("events", "ruptures", "event_based_mfd", "gmf-data", "avg_gmf", "sitemesh", "sigma_epsilon"),
    *("aggrisk*", "aggcurves*", "avg_losses*", "avg_damages*", "damages-*", "risk_by_event"),
    *("loss_curves*", "loss_maps*", "src_loss_table*"),
)
_OF_RESULTS = ".results.sha256"
_ENGINES_HEADER = rb"#.*generated_by='OpenQuake engine"
_PNG_OF_OURS = rb"(?s)\x89PNG.{29}.{4}pHYs\x00\x00\x10\xeb"  # 110 dpi, and no maker's name
_DROPPED = rb"line,imt,reason\r?\n"
#: The suffixes of the files beside a model, and how each begins.
DROPPED, RECORDS, PAGE = ".dropped.csv", ".records.csv", ".html"
_BESIDE_A_MODEL = {
    DROPPED: _DROPPED,
    RECORDS: rb"line,.*residual_",
    PAGE: outputs.PAGE_START + rb".*\s*<title>Fit to ",
}


def export_patterns(number: int | str) -> list[str]:
    """Return glob patterns for the engine's exports of a calculation."""
    return [f"{start}_{number}.*" for start in _EXPORTS]


def _matching(folder: Path, starts: Mapping[str, bytes]) -> Iterator[Path]:
    """Yield the files whose name fits a glob pattern, and whose contents begin as given for it."""
    for pattern, start in starts.items():
        yield from (path for path in folder.glob(pattern) if begins_as(path, start))


def is_our_hdf5(path: Path, *formats: str) -> bool:
    """Tell whether a file declares one of some formats of ours."""
    with suppress(OSError), h5py.File(path, "r") as file:
        return str(file.attrs.get("format")) in formats
    return False


def _recognize_run(folder: Path) -> Iterator[Path]:
    """Yield a run's pointer to its datastore, and the engine's exports of that."""
    if begins_as(folder / POINTER, rb'\{\s*"datastore": ".*calc_\d+\.hdf5",\s*"inputs"'):
        yield folder / POINTER
        with suppress(ValueError):
            datastore = json.loads((folder / POINTER).read_bytes())["datastore"]
            number = re.findall(r"\d+", datastore.removesuffix(".hdf5"))[-1]
            yield from _matching(folder, {f"*_{number}.csv": _ENGINES_HEADER})


def _recognize_results(folder: Path) -> list[Path]:
    ours = [*outputs.recognize_page(folder / outputs.PAGE), *_recognize_run(folder)]
    ours += [path for path in archives_in(folder) if is_our_hdf5(path, hdf5.RESULTS)]
    # Alone, a CSV file with our header is the user's copy.
    return [*ours, *outputs.recognize_tables(folder)] if ours else []


def of_results(folder: PathLike, inputs: Inputs = ()) -> Destination:
    """Return the folder of `run` or `report`."""
    return Destination(Path(folder), _OF_RESULTS, list(inputs), _recognize_results, outputs.PAGE)


def holds_a_run(results: Destination) -> bool:
    """Tell whether `run` wrote a folder. Before there were manifests, only it wrote archives."""
    names = results.earlier_names()
    is_old = not (results.folder / _OF_RESULTS).is_file()
    return POINTER in names or (is_old and archive.FILE in names)


def _of_a_set(
    folder: PathLike, manifest: str, inputs: Inputs, starts: Mapping[str, bytes]
) -> Destination:
    """Return a folder for a set of files, given how each begins by a glob pattern of its name.

    Without a manifest, they count as ours only if the first of them is there too.
    """

    def recognize(folder: Path) -> list[Path]:
        first = dict([next(iter(starts.items()))])
        return list(_matching(folder, starts)) if any(_matching(folder, first)) else []

    return Destination(Path(folder), manifest, list(inputs), recognize)


def of_verification(folder: PathLike, inputs: Inputs) -> Destination:
    """Return the folder of `verify`."""
    starts = {"misfits.csv": rb"case,branch,imt,level,engine,haz45,", "misfits.png": _PNG_OF_OURS}
    return _of_a_set(folder, ".verification.sha256", inputs, starts)


def of_validation(folder: PathLike, inputs: Inputs) -> Destination:
    """Return the folder of `validate`."""
    starts = {
        "scores.csv": rb"imt,model,rmse,rmse_log10,",
        "scores_by_class.csv": rb"imt,.*rmse_low",
        "differences.csv": rb"imt,.*rmse_low",
        "errors.csv": rb"line,imt,model,repeat,fold,",
        "dropped.csv": _DROPPED,
        "validation.html": outputs.PAGE_START,
        "scores_by_class_*.png": _PNG_OF_OURS,
        "residuals_*.png": _PNG_OF_OURS,
    }
    return _of_a_set(folder, ".validation.sha256", inputs, starts)


def of_haz45_files(folder: PathLike, inputs: Inputs) -> Destination:
    """Return the folder of `export-haz45`."""
    header = rb"(-?\d+\.\d{5}\s){2}\d+ \d+ (-?\d+\.\d{6} ){4}\d+\nid lon lat sim_1\s"
    return _of_a_set(folder, ".haz45.sha256", inputs, {"adj_M*.txt": header})


def beside(model: PathLike, suffix: str) -> Path:
    """Return a file that goes with a model: MODEL.html for MODEL.hdf5."""
    path = Path(model).with_suffix(suffix)
    return Path(f"{model}{suffix}") if path == Path(model) else path


def of_model(model: PathLike, inputs: Inputs, suffixes: Iterable[str]) -> Destination:
    """Return the folder of a model's file, once it can take that and the files with some suffixes.

    The folder is the user's, and gets no manifest. The user chose the model's name, and so may
    replace any file with it. The files beside an earlier model would pass for this one's, and go.
    """
    path, inputs = Path(model), list(inputs)

    def recognize(_folder: Path) -> list[Path]:
        starts = {beside(path, suffix): start for suffix, start in _BESIDE_A_MODEL.items()}
        ours = [one for one, start in starts.items() if begins_as(one, start)]
        return [*ours, path] if path.is_file() else ours

    check_output(model, inputs)
    destination = Destination(path.parent, None, inputs, recognize, path.name)
    destination.check(*(glob.escape(beside(path, suffix).name) for suffix in suffixes))
    return destination
