"""The paths preset: its skill on the public data, and the accuracy of its tables."""

from pathlib import Path

import pandas as pd

import oq_nonergodic
from oq_nonergodic import Reading, Specification, TableOptions
from oq_nonergodic.fitted.prediction import predict_records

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
#: The classes of records by which paths is judged.
JUDGED = ["all", "M 6 and above", "M 5.5 and above, within 50 km"]


def _show(title: str, frame: pd.DataFrame) -> None:
    print(f"{title}\n{frame.to_string(float_format='%.4f', index=False)}", flush=True)


def validation(folder: Path, data: Path, name: str, **split) -> oq_nonergodic.Validation:
    """Validate paths, as "full", and sung on the same records of one data set."""
    file, backbone, reading = DATA_SETS[name]
    request = data / file, backbone, folder / name, Specification("paths"), reading
    oq_nonergodic.validate(*request, compare=["sung"], with_page=False, **split)
    return oq_nonergodic.read_validation(folder / name)


def _judged(found: oq_nonergodic.Validation) -> pd.DataFrame:
    """Return each model's RMSE by IMT and class, with paths' coverage and its differences."""
    keys = ["imt", "subset"]
    scores = pd.concat([found.scores.assign(subset="all"), found.by_class])
    scores = scores[scores.subset.isin(JUDGED)].drop_duplicates([*keys, "model"])
    rmse = scores.pivot(index=keys, columns="model", values="rmse")[["ergodic", "sung", "full"]]
    ours = scores.query("model == 'full'").set_index(keys)[["records", "sequences", "coverage_90"]]
    pairs = found.differences.set_index(["model", "reference", *keys])[["rmse_low", "rmse_high"]]
    pairs = pairs.sort_index()
    less_ergodic, less_sung = pairs.loc["full", "ergodic"], -pairs.loc["sung", "full"]
    ends = [less_ergodic.set_axis(["less ergodic: low", "high"], axis=1)]
    ends.append(less_sung.iloc[:, ::-1].set_axis(["less sung: low", "high "], axis=1))
    return pd.concat([ours, rmse, *ends], axis=1).loc[ours.index].reset_index()


def paths_skill(folder: Path, data: Path) -> None:
    """Five folds by sequence, with the hyperparameters estimated in each."""
    by_set = []
    for name in ("New Zealand", "Italy", "California"):
        by_set.append(_judged(validation(folder, data, name, by="sequence")))
        _show(name, by_set[-1])
    means = pd.concat(by_set).groupby("subset")[["ergodic", "sung", "full"]].mean()
    _show("Averaged over the sets", means.reset_index())


def paths_forward(folder: Path, data: Path) -> None:
    """Fit New Zealand's records before July 2013, and score the later ones."""
    _show("New Zealand", _judged(validation(folder, data, "New Zealand", after="2013-07-01")))


def paths_patches(folder: Path, data: Path) -> None:
    """A table at Wellington beside the exact posterior, for M 7 at each node within 300 km."""
    model, site = oq_nonergodic.read_model("new_zealand"), (174.777, -41.289, 400.0)
    for count, realizations in ((1, 2000), (11, 2000), (201, 500), (501, 500)):
        sites = [(site[0], site[1] + 0.001 * i, site[2]) for i in range(count)]
        options = TableOptions(realizations, lookup="closest")
        table = oq_nonergodic.build_tables(model, sites, "PGA", options=options)
        maps = oq_nonergodic.adjustment_maps(table, site=0, magnitude=7)
        maps["sd"] = maps.adjustment.std("realization")  # not the exact one that the table holds
        nodes = maps[["mean", "sd"]].to_dataframe().reset_index().query("rrup < 300")
        columns = {"event_lon": nodes.lon, "event_lat": nodes.lat, "mag": 7.0, "rrup": nodes.rrup}
        columns |= dict(zip(["station_lon", "station_lat", "vs30"], site, strict=True))
        exact = predict_records(model, pd.DataFrame(columns).assign(station_id="site"), "PGA")
        errors = {"mean": nodes["mean"] - exact.adjustment, "sd": nodes.sd / exact.epistemic_sd - 1}
        print(
            f"{count} sites\n",
            pd.DataFrame(errors).abs().quantile([0.5, 0.95, 0.99, 1]),
            flush=True,
        )
