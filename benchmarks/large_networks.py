"""Fits of the paths preset to seeded synthetic networks: their cost, and what blocks lose."""

from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import oq_nonergodic
from benchmarks.measure import cost, verdict
from oq_nonergodic.fitted.fitting import FitSettings, fit_model
from oq_nonergodic.fitted.prediction import predict_records
from oq_nonergodic.geometry import great_circle
from oq_nonergodic.inference.record_space import cholesky, estimation
from oq_nonergodic.inference.record_space.covariance import noise_sd
from oq_nonergodic.inference.record_space.design import Pairs, record_design
from oq_nonergodic.inference.record_space.simulation import TermSimulator
from oq_nonergodic.matrices import square_root
from oq_nonergodic.model import presets
from oq_nonergodic.model.network import Network
from oq_nonergodic.model.terms import CELL, CONSTANT

_IMT = "SA(0.3)"
#: Enough periods for `fit` to estimate their correlation too.
_SPECTRUM = [f"SA({period})" for period in (2, 1.5, 1, 0.75, 0.5, 0.4, 0.3, 0.2, 0.15, 0.1)]


def network(records: int, events: int, stations: int, seed: int = 0) -> pd.DataFrame:
    """Return records of clustered events, likelier at nearer stations and larger magnitudes."""
    random = np.random.default_rng(seed)
    side = 0.45 * np.sqrt(events)  # degrees, so that the density is that of southern Europe
    centres = random.uniform([0, 0], [side, side / 2], (events // 20, 2)) + np.array([5, 36])

    def places(name: str, count: int, scatter: float) -> pd.DataFrame:
        lon, lat = (random.choice(centres, count) + random.normal(0, scatter, (count, 2))).T
        return pd.DataFrame(
            {
                f"{name}_id": [f"{name}{i}" for i in range(count)],
                f"{name}_lon": lon,
                f"{name}_lat": lat,
            }
        )

    quakes = places("event", events, 0.3).assign(
        mag=(3.8 + random.exponential(0.7, events)).clip(max=7.8).round(1)
    )
    sites = places("station", stations, 0.6).assign(
        vs30=random.lognormal(6.1, 0.4, stations).round()
    )
    lon, lat = quakes.event_lon.to_numpy()[:, None], quakes.event_lat.to_numpy()[:, None]
    distance = great_circle(lon, lat, sites.station_lon, sites.station_lat)
    rank = distance / 60 - quakes.mag.to_numpy()[:, None] - random.gumbel(size=distance.shape)
    rank[np.arange(events), distance.argmin(axis=1)] = -np.inf  # every place has a record
    rank[distance.argmin(axis=0), np.arange(stations)] = -np.inf
    event, station = np.divmod(np.sort(np.argpartition(rank, records, None)[:records]), stations)
    rows = (
        quakes.iloc[event].reset_index(drop=True).join(sites.iloc[station].reset_index(drop=True))
    )
    return rows.assign(rrup=np.hypot(distance[event, station], 10))


def simulated(rows: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Return residuals drawn with the New Zealand model's hyperparameters, but no constants.

    The IMTs are correlated as that model's residuals are.
    """
    model, random = oq_nonergodic.read_model("new_zealand"), np.random.default_rng(1)
    _, design = record_design(model.structure, Network.empty(), rows)
    values = [model.fits[imt].values for imt in names]
    between_imts = model.evidence.backbone_records()[1][names].dropna().corr().to_numpy()
    remainder = random.normal(size=(len(rows), len(names))) @ square_root(between_imts)
    total = np.array([noise_sd(design, one) for one in values]).T * remainder
    pairs = Pairs(design.events, design.stations, design.event, design.station)
    for term in model.structure.terms:
        if term.index not in (CELL, CONSTANT):
            simulator = TermSimulator(term, values, between_imts, pairs)
            # One draw has a few hundred waves, which so many records could tell from a field.
            field = sum(simulator.draw(random) for _ in range(100))[simulator.row] / 10
            total += design.covariates[term.covariate][:, None] * np.einsum(
                "rik,rk->ri", field, design.row_knots
            )
    return pd.DataFrame(total, columns=names)


def _fit(folder: Path, rows: pd.DataFrame, names: list[str]):
    rows.join(simulated(rows, names).add_prefix("residual_")).to_csv(
        folder / "rows.csv", index=False
    )
    request = "fit", "rows.csv", "--backbone", "none", "--preset", "paths", "-o", "m.hdf5"
    return cost(folder, "oq-nonergodic", *request)


def paths_fits(folder: Path, data: Path) -> None:
    """The whole command, at 6,000 records and at the size of the European flatfile."""
    small = _fit(folder, network(6000, 450, 400), [_IMT])
    verdict("6,000 records, s", small.seconds, 600, 60)
    verdict("6,000 records, GB", small.megabytes / 1000, 8)
    european = network(25_000, 2200, 2100)
    one = _fit(folder, european, [_IMT])
    verdict("25,000 records, s", one.seconds, 600)
    verdict("25,000 records, GB", one.megabytes / 1000, 8)
    spectrum = _fit(folder, european, _SPECTRUM)
    print(f"{len(_SPECTRUM)} IMTs: {spectrum}")
    further = (spectrum.seconds - one.seconds) / (len(_SPECTRUM) - 1)
    print(f"Each further IMT takes {further:.0f} s, {further / one.seconds:.2f} of one alone.")


def paths_limit(folder: Path, data: Path) -> None:
    """The largest network that is accepted."""
    print("50,000 records:", _fit(folder, network(50_000, 4400, 4200), [_IMT]))


def paths_blocks(folder: Path, data: Path) -> None:
    """New events' predictions from three blocks in single precision, beside the exact ones."""
    rows = network(13_000, 1150, 1100)
    residuals, is_new = simulated(rows, [_IMT]), rows.event_id.str.endswith("7")
    settings = FitSettings(presets.structure("paths"), "none")

    def predicted() -> pd.DataFrame:
        model = fit_model(settings, rows[~is_new], residuals[~is_new])
        return predict_records(model, rows[is_new], _IMT)

    ours = predicted()
    with (
        mock.patch.object(estimation, "EXACT_UP_TO", len(rows)),
        mock.patch.object(cholesky, "SINGLE_PRECISION_FROM", len(rows)),
    ):
        exact = predicted()
    errors = (ours / exact - 1).assign(adjustment=ours.adjustment - exact.adjustment).abs()
    print(f"{(~is_new).sum()} records\n", errors.agg([lambda x: np.sqrt((x**2).mean()), "max"]))
