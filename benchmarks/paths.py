"""The paths preset: its skill on the public data, its speed, and what it does to hazard."""

from pathlib import Path

import pandas as pd

import oq_nonergodic
from oq_nonergodic import Reading, Specification

_PERIODS = ["PGA", "SA(1)"]
DATA_SETS = {
    "France": (
        "france_5hz/residuals.csv",
        "SungAbrahamson2020",
        Reading({"residual_EAS(5)": "Total_residual"}, repeats="keep"),
    ),
    "California": (
        "california/psa_residuals.csv",
        "CampbellBozorgnia2014",
        Reading(imts=_PERIODS, residuals=True, periods="SA"),
    ),
    "Italy": ("italy/pga.csv", "LanzanoEtAl2019_RJB_OMO", Reading()),
    "New Zealand": (
        "new_zealand/psa_rotd50.csv",
        "BooreEtAl2014",
        Reading(imts=_PERIODS, where=["TectClass=Crustal"]),
    ),
}
_SHOWN = ["imt", "model", "records", "events", "rmse", "log_score", "coverage_90"]


def _show(title: str, frame: pd.DataFrame) -> None:
    print(f"{title}\n{frame.to_string(float_format='%.4f', index=False)}", flush=True)


def validation(folder: Path, data: Path, name: str, **split) -> oq_nonergodic.Validation:
    """Validate paths, as "full", and sung on the same records of one data set."""
    file, backbone, reading = DATA_SETS[name]
    request = data / file, backbone, folder / name, Specification("paths"), reading
    oq_nonergodic.validate(*request, compare=["sung"], with_page=False, **split)
    return oq_nonergodic.read_validation(folder / name)


def skill(folder: Path, data: Path) -> None:
    """Five folds by event, with the hyperparameters estimated in each."""
    for name in DATA_SETS:
        found = validation(folder, data, name)
        _show(name, found.scores[_SHOWN])
        _show("M 6 and above", found.by_class.query("subset == 'M 6 and above'")[_SHOWN])


def extrapolation(folder: Path, data: Path) -> None:
    """Fit to M 5.2 and below, and score M 6 and above."""
    for name in list(DATA_SETS)[1:]:
        _show(name, validation(folder, data, name, train_up_to=5.2, test_from=6).scores[_SHOWN])
