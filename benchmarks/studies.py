"""Predictive skill on the public data sets."""

from pathlib import Path

import numpy as np
import pandas as pd

import oq_nonergodic
from oq_nonergodic import Reading, Specification, imts
from oq_nonergodic.building.request.routes import rvt_frequencies
from oq_nonergodic.building.table_imts.psa_residuals import fit_psa_residuals, record_factors
from oq_nonergodic.fitted.cross_validation.folds import assign_folds
from oq_nonergodic.fitted.fitting import FitSettings, fit_model
from oq_nonergodic.fitted.prediction import predict_records
from oq_nonergodic.model import correlation, presets
from oq_nonergodic.records.flatfile import FlatfileReader
from oq_nonergodic.spectra.aleatory import fit_mixed_effects
from oq_nonergodic.workflows.tables.backbones import ergodic_spectrum

_FRENCH = Reading({"residual_EAS(5)": "Total_residual"}, repeats="keep")
_ITA18 = "LanzanoEtAl2019_RJB_OMO"
_PSA = Reading(imts=["PGA", "SA(0.2)", "SA(1)"], residuals=True, periods="SA")


def _show(title: str, frame: pd.DataFrame) -> None:
    print(f"{title}\n{frame.to_string(float_format='%.4f')}", flush=True)


def _regional(data: Path) -> Specification:
    zones = data / "share_2013" / "zones.geojson"
    return Specification("kotha", source_regions=zones, site_regions=zones)


def france(folder: Path, data: Path) -> None:
    """Cross-validation at 5 Hz, and the hyperparameters in Table 2's units."""
    request = data / "france_5hz" / "residuals.csv", "SungAbrahamson2020"
    cases = {
        "sung": Specification(),
        "published hyperparameters": Specification(hyperparameters="france"),
        "regions": _regional(data),
    }
    for name, wanted in cases.items():
        _show(name, oq_nonergodic.validate(*request, folder, wanted, _FRENCH))
    _show("sung, by station", oq_nonergodic.validate(*request, reading=_FRENCH, by="station"))
    for two_step in (False, True):
        wanted = Specification(metric="degrees", two_step=two_step)
        found = oq_nonergodic.fit(*request, None, wanted, _FRENCH).fits["EAS(5)"].estimate
        rows = pd.DataFrame({"value": found.values, "log_sd": found.log_sd}).dropna()
        _show(
            f"two steps: {two_step}",
            rows.assign(
                low=rows.value * np.exp(-1.645 * rows.log_sd),
                high=rows.value * np.exp(1.645 * rows.log_sd),
            ),
        )


def italy(folder: Path, data: Path) -> None:
    """Five random splits of five folds by event, with the hyperparameters estimated in each."""
    for name, wanted, reading in (
        ("sung", Specification(), Reading()),
        ("regions", _regional(data), Reading(defaults={"event_depth": 10})),
    ):
        _show(
            name,
            oq_nonergodic.validate(
                data / "italy" / "pga.csv", _ITA18, None, wanted, reading, splits=5
            ),
        )


def _ergodic_sigma(path: Path) -> dict[str, float]:
    only = Specification(without=["anelastic", "source", "site", "vs30_slope", "cells"])
    fits = oq_nonergodic.fit(path, "none", None, only, _PSA).fits
    return {
        imt: np.linalg.norm([fit.tau, fit.phi, fit.values["station_sd"]])
        for imt, fit in fits.items()
    }


def california(folder: Path, data: Path) -> None:
    """The reduction of sigma for PSA, in percent of the ergodic sigma of the same records."""
    path = data / "california" / "psa_residuals.csv"
    sigma = {"ergodic": _ergodic_sigma(path)}
    for name, without in (("landwehr", []), ("landwehr as published", ["event", "station"])):
        fits = oq_nonergodic.fit(path, "none", None, Specification("landwehr", without), _PSA).fits
        sigma[name] = {imt: np.hypot(fit.tau, fit.phi) for imt, fit in fits.items()}
    model, psa = oq_nonergodic.read_model("california"), FlatfileReader(path, _PSA).read()
    spectrum, frequencies = ergodic_spectrum("BA18"), rvt_frequencies(model, _PSA.imts)
    fitted = fit_psa_residuals(model, spectrum, frequencies, psa.records, psa.values)
    for position, name in enumerate(("from EAS, fitted, M 5", "from EAS, fitted, M 6.5")):
        sigma[name] = {
            imt: np.hypot(found.tau, found.phi)[position] for imt, found in fitted.items()
        }
    print("constant shift:", {imt: round(found.shift, 3) for imt, found in fitted.items()})
    request = model, [(-122.273, 37.8715, 400)], _PSA.imts, None
    for name, is_carried in (("default", False), ("carried", True)):
        options = oq_nonergodic.TableOptions(2, max_distance=10, fourier_variance=is_carried)
        table = oq_nonergodic.build_tables(
            *request, options, backbone="AbrahamsonEtAl2014", shape="BA18"
        )
        for mag in (5.0, 6.5):
            sigma[f"from EAS, {name}, M {mag:g}"] = {
                imt: np.hypot(*table.sigma.at(i, np.zeros(1, int), np.array([mag])))[0]
                for i, imt in enumerate(table.imts)
            }
    rows = pd.DataFrame(sigma).T
    _show("sigma", rows)
    _show("reduction, %", 100 * (1 - rows / rows.loc["ergodic"]))


def held_out_psa(data: Path, folds: int = 5) -> pd.DataFrame:
    """Return the RMSE of PSA residuals on events left out, over the first ``folds`` of five.

    The EAS fit holds the shipped model's hyperparameters. The direct fit estimates its own.
    """
    shipped = oq_nonergodic.read_model("california")
    spectrum, generator = ergodic_spectrum("BA18"), np.random.default_rng(42)
    eas = FlatfileReader(
        data / "california" / "eas_residuals.csv", Reading(residuals=True, periods="EAS")
    ).read()
    psa = FlatfileReader(data / "california" / "psa_residuals.csv", _PSA).read()
    fold_of, errors = assign_folds(psa.records["event_id"], 5, generator), []
    for fold in range(folds):
        held = fold_of == fold
        training = ~eas.records["event_id"].isin(psa.records["event_id"][held])
        model = fit_model(
            FitSettings(shipped.structure, "none", held=shipped.fits),
            eas.records[training],
            eas.values[training],
        )
        frequencies = rvt_frequencies(model, _PSA.imts)
        factors = record_factors(model, spectrum, frequencies, psa.records, list(psa.values))
        left = psa.values - factors.T
        direct = fit_model(
            FitSettings(presets.structure("sung"), "none"), psa.records[~held], psa.values[~held]
        )
        for imt, observed in psa.values[held].items():
            known = left[imt][~held].dropna().index
            columns = (
                column[known].to_numpy()
                for column in (left[imt], psa.records["event_id"], psa.records["mag"])
            )
            shift = fit_mixed_effects(*columns).shift
            own = observed - predict_records(direct, psa.records[held], imt)["adjustment"]
            errors.append(
                pd.DataFrame(
                    {
                        "imt": imt,
                        "ergodic": observed,
                        "from_eas": left[imt][held] - shift,
                        "direct": own,
                    }
                )
            )
    return pd.concat(errors).groupby("imt").agg(lambda column: np.sqrt((column**2).mean()))


def spectra(folder: Path, data: Path) -> None:
    """PSA factors from EAS on held-out events, and the correlations beside the published ones."""
    from pygmm import BaylessAbrahamson2018

    table = held_out_psa(data)
    _show("held-out RMSE", table.assign(ratio=table.from_eas / table.direct))
    model = oq_nonergodic.read_model("california")
    names = list(model.fits)
    matrices = {kind: correlation.matrix({}, kind, names) for kind in model.correlation}
    matrices["all terms"] = total_correlation(model)
    matrices["published"] = BaylessAbrahamson2018.corr(
        np.array([imts.frequency(name) for name in names])
    )
    rows = pd.DataFrame(
        {kind: matrix[names.index("EAS(5)")] for kind, matrix in matrices.items()}, names
    )
    _show("correlation with 5 Hz", rows)
    print(
        "rms difference of the whole matrix: "
        f"{np.sqrt(np.mean((matrices['all terms'] - matrices['published']) ** 2)):.3f}"
    )


def total_correlation(model) -> np.ndarray:
    """Return the correlation of the whole residual, for a path of two 20 km cells."""
    total = 0
    for kind in model.correlation:
        sd = np.array([fit.values.get(f"{kind}_sd", fit.phi) for fit in model.fits.values()]) * (
            np.hypot(20, 20) if kind == "cells" else 1
        )
        total += np.outer(sd, sd) * correlation.matrix(model.correlation, kind, list(model.fits))
    return total / np.sqrt(np.outer(total.diagonal(), total.diagonal()))
