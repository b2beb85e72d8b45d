"""Whether the fractiles of the paths preset hold the true hazard as often as they say.

Each network is fitted with its hyperparameters estimated, and its table is read as a job reads it.
For another number of networks, run ``python -m benchmarks.calibration NETWORKS``.
"""

import logging
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtr

import oq_nonergodic
from benchmarks import simulated_truth as truth
from benchmarks.measure import verdict
from oq_nonergodic.engine.gsim.backbone import engine_imts
from oq_nonergodic.engine.gsim.cache import CachedBackbone
from oq_nonergodic.engine.gsim.evaluation import evaluate
from oq_nonergodic.fitted.fitting import FitSettings, fit_model
from oq_nonergodic.hazard.curves import motions, weighted_fractiles
from oq_nonergodic.model import presets

NETWORKS, RECORDS = 100, 500
_IMT, _BACKBONE, _RATE = "PGA", "BooreEtAl2014", 1e-4
#: The true sigma from M 6. Tables are built for the first, and the others show the prior's pull.
_SIGMAS = 0.45, 0.35, 0.55
#: A network has so many sites at its stations, and as many away from them.
_SITES_OF_A_KIND = 6
#: Each site has a point source at each of these km, with a b-value of 1 and these annual rates.
_DISTANCES = np.array([5.0, 10.0, 15.0, 25.0, 40.0, 60.0])
_MAGNITUDES = np.arange(5.5, 8.1, 0.5)
_RATES = np.outer(_DISTANCES / _DISTANCES.sum(), 0.03 * 10 ** (5.5 - _MAGNITUDES)).ravel()
_LEVELS = np.geomspace(0.01, 30, 60)


def _fitted(records: pd.DataFrame, residuals: np.ndarray) -> oq_nonergodic.Model:
    """The fit finds the sequences itself, from the dates and places."""
    settings = FitSettings(presets.structure("paths"), _BACKBONE)
    known = records.drop(columns="true_sequence")
    return fit_model(settings, known, pd.DataFrame({_IMT: residuals}), quiet=True)


def _curves(ln_median: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Return the rates of exceedance, with axes (site, level), from each rupture's distribution."""
    exceeds = ndtr((ln_median[:, None] - np.log(_LEVELS)) / sigma[:, None])
    return _RATES @ exceeds.reshape(-1, len(_RATES), len(_LEVELS))


def _bands(
    model: oq_nonergodic.Model, sites: pd.DataFrame, ruptures: pd.DataFrame, terms: np.ndarray
) -> pd.DataFrame:
    """Return by site the true motion, and those of the 5, 50 and 95% fractile curves."""
    positions = sites[["station_lon", "station_lat", "vs30"]].to_numpy().tolist()
    options = oq_nonergodic.TableOptions(max_distance=_DISTANCES.max() + 10, lookup="closest")
    table = oq_nonergodic.build_tables(model, positions, _IMT, options=options)
    names = {"station_lon": "lon", "station_lat": "lat", "event_lon": "clon", "event_lat": "clat"}
    context = ruptures.rename(columns=names).select_dtypes("number").to_records(index=False)
    by_magnitude = list(ruptures.groupby("mag").indices.values())
    backbone = CachedBackbone(_BACKBONE, {})
    branches = evaluate(table, backbone, context, engine_imts([_IMT]), by_magnitude)
    rates = [_curves(*branches.moments(0, k)[:2]) for k in range(table.realizations)]
    fractiles = weighted_fractiles(np.stack(rates, axis=-1), table.weights, [0.05, 0.5, 0.95])
    sigma = truth.true_sigma(context.mag, _SIGMAS[0])
    true = _curves(branches.ergodic.ln_median[0] + terms, sigma)
    found = motions(_LEVELS, np.array([true, *fractiles]), _RATE)
    assert np.isfinite(found).all()
    at_station = [site in table.origin.stations for site in range(len(sites))]
    return pd.DataFrame(found.T, columns=["true", "low", "median", "high"]).assign(
        at_station=at_station
    )


def _one_network(seed: int) -> tuple[pd.DataFrame, dict[float, float]]:
    """Return a network's `_bands`, and its fitted sigma at M 7 by the true one."""
    random = np.random.default_rng(seed)
    records = truth.network(random, RECORDS)
    sites = truth.sites(random, records, _SITES_OF_A_KIND)
    ruptures = truth.ruptures(random, sites, _DISTANCES, _MAGNITUDES)
    at_records, at_ruptures = truth.true_terms(random, records, ruptures)
    noise = truth.aleatory_terms(random, records)
    models = {
        sigma: _fitted(records, at_records + truth.true_sigma(records.mag, sigma) * noise)
        for sigma in _SIGMAS
    }
    sigmas = {
        sigma: float(np.hypot(*model.fits[_IMT].tau_and_phi(np.array(7.0))))
        for sigma, model in models.items()
    }
    return _bands(models[_SIGMAS[0]], sites, ruptures, at_ruptures).assign(network=seed), sigmas


def _show_coverage(name: str, bands: pd.DataFrame) -> float:
    """Print and return the share of true motions in the band. A network's sites share errors."""
    below, above = bands.true < bands.low, bands.true > bands.high
    inside = ~(below | above)
    print(
        f"{name}: {inside.mean():.1%} ± {inside.groupby(bands.network).mean().sem():.1%} of "
        f"{len(bands)} in the band, {below.mean():.1%} below and {above.mean():.1%} above; "
        f"ln(true / median) averages {np.log(bands.true / bands['median']).mean():+.3f}, and "
        f"ln(95% / 5%) {np.log(bands.high / bands.low).mean():.2f}"
    )
    return float(inside.mean())


def calibrate(networks: int) -> None:
    """Print the coverage and the recovered sigma over so many networks, with standard errors."""
    with warnings.catch_warnings(action="ignore", category=oq_nonergodic.NonErgodicWarning):
        by_network, sigmas = zip(*map(_one_network, range(networks)), strict=True)
    bands, recovered = pd.concat(by_network, ignore_index=True), pd.DataFrame(sigmas)
    print(f"{networks} networks of {RECORDS} records; {_IMT} at {_RATE:g} per year")
    _show_coverage("At stations", bands[bands.at_station])
    _show_coverage("Away from them", bands[~bands.at_station])
    verdict("The coverage's distance from 90%", abs(_show_coverage("All", bands) - 0.9), 0.05)
    for sigma, found in recovered.items():
        print(f"A true sigma of {sigma} comes back as {found.mean():.3f} ± {found.sem():.3f}")
    error = abs(recovered[_SIGMAS[0]].mean() - _SIGMAS[0])
    verdict(f"The error of a sigma of {_SIGMAS[0]}", error, 0.03)


def paths_calibration(folder: Path, data: Path) -> None:
    """True hazard in the 5 to 95% band, and sigma at M 7, on simulated networks with sequences."""
    calibrate(NETWORKS)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    calibrate(int(sys.argv[1]) if sys.argv[1:] else NETWORKS)
