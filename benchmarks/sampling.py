"""How the mean and the fractiles of 100 realizations vary with the seed.

Each seed's tables are built by the code of `convert`. The engine is not run for each: its ruptures
are listed once, and a random sample of them is integrated here. That sample is not the one on which
the tables are calibrated.
"""

import configparser
import copy
import shutil
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy.special import ndtr

from benchmarks.measure import SITE_2, share_job, verdict
from oq_nonergodic import TableOptions, read_model
from oq_nonergodic.building import pipeline
from oq_nonergodic.building.patches import sampling as patches
from oq_nonergodic.engine.converting.ergodic_job import ErgodicJob, read_ergodic_job
from oq_nonergodic.engine.converting.sampling import job_sample
from oq_nonergodic.engine.converting.sampling.ruptures import context_maker, contexts_of
from oq_nonergodic.engine.converting.sampling.sources import typical_sources
from oq_nonergodic.engine.gsim.cache import named_backbone
from oq_nonergodic.engine.jobs.sites import sites_for
from oq_nonergodic.engine.startup import load_engine
from oq_nonergodic.fitted.evidence.records import RecordEvidence
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.fitted.prediction import predict_records
from oq_nonergodic.hazard.calibration.importance import potentials, rough_shares
from oq_nonergodic.hazard.curves import weighted_fractiles
from oq_nonergodic.hazard.distribution import Prediction, TableBranches
from oq_nonergodic.hazard.kernels.exact_mean import mean_counts
from oq_nonergodic.tables.lookup import look_up
from oq_nonergodic.tables.table import Table
from oq_nonergodic.workflows.tables import planning
from oq_nonergodic.workflows.tables.calibrating import calibrated
from oq_nonergodic.workflows.tables.job_tables import TablePlans
from oq_nonergodic.workflows.tables.regions import models_by_region

SEEDS = 20
_RATES = 10.0 ** -np.arange(2, 8)
_FRACTILES = {"16%": 0.16, "50%": 0.5, "84%": 0.84}
_CITIES = ["Wellington, crustal", "Dunedin, crustal", "Wellington, all", "Dunedin, all"]
#: About so many of a region's ruptures are kept for each site.
_RUPTURES = 2000
_NEEDS = {"lon", "lat", "vs30", "mag", "rrup", "rjb", "rake", "hypo_depth", "hypo_lon", "hypo_lat"}


@dataclass(frozen=True)
class Region:
    """A region's ruptures, and each backbone's text, weight and prediction."""

    ruptures: np.recarray
    backbones: list[tuple[str, float, Prediction]]


def _all_ruptures(maker: Any, sites: Any, sources: list[tuple[Any, float]]) -> np.recarray:
    from oq_nonergodic.engine.fast.context_maker import FastContextMaker

    FastContextMaker.adopt(maker, sites)
    pieces = (x for one, _ in sources for x in (one if one.code in b"AM" else [one]))
    found = [context for piece in pieces for context in contexts_of(maker, piece, sites)]
    names = [name for name in found[0].dtype.names if name != "probs_occur"]
    return np.rec.fromarrays(
        [np.concatenate([x[name] for x in found]) for name in names], names=names
    )


def _some_of(ruptures: np.recarray) -> np.recarray:
    """Keep each rupture by chance, and raise its rate to match."""
    chance = np.zeros(len(ruptures))
    for own in (ruptures.sids == site for site in np.unique(ruptures.sids)):
        potential = potentials(ruptures.mag[own], ruptures.occurrence_rate[own])
        chance[own] = np.minimum(_RUPTURES * rough_shares(potential, ruptures.rrup[own, None]), 1)
    is_kept = np.random.default_rng(0).random(len(chance)) < chance
    kept = ruptures[is_kept]
    kept.occurrence_rate /= chance[is_kept]
    kept.mag = kept.mag.round(3)
    return kept


def _regions(study: ErgodicJob) -> dict[str, Region]:
    regions = {}
    for name, sources in typical_sources(study.oq).by_region.items():
        branches = study.branches[name]
        backbones = [named_backbone({one.name: one.located_arguments}) for one in branches]
        maker = context_maker(study.oq, name, [one.gsim for one in backbones], _NEEDS)
        sites = sites_for(study.oq, maker.REQUIRES_SITES_PARAMETERS)
        ruptures = _some_of(_all_ruptures(maker, sites, sources))
        predicted = [
            (one.text, branch.weight, job_sample.predicted(one, ruptures, study.imts))
            for branch, one in zip(branches, backbones, strict=True)
        ]
        regions[name] = Region(ruptures, predicted)
    return regions


def _ln_motions(ln_levels: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Return the ln motions at `_RATES`, of curves with axes (site, level)."""
    falling = -np.log(np.maximum(rates, 1e-300))
    return np.array([np.interp(-np.log(_RATES), x, ln_levels, np.nan, np.nan) for x in falling])


class Curves:
    """The statistics of one IMT's hazard. The ergodic regions count with their mean."""

    def __init__(self, study: ErgodicJob, regions: dict[str, Region], adjusted: str, imt: int):
        self.imt, self.name, self.truncation = imt, study.imts[imt], study.oq.truncation_level
        self.levels, self.region = np.log(study.oq.imtls[self.name]), regions[adjusted]
        self.others = sum(
            weight * self._rates(region, one.ln_median[imt][None], one.sigma[imt])[:, 0]
            for name, region in regions.items()
            for _, weight, one in (region.backbones if name != adjusted else ())
        )

    def _rates(self, region: Region, medians: np.ndarray, sigma: np.ndarray, sd=0.0) -> np.ndarray:
        site, rate = region.ruptures.sids.astype(int), region.ruptures.occurrence_rate.copy()
        spreads = sigma, sd + 0 * sigma
        return mean_counts(site, rate, medians, spreads, self.levels, self.truncation)

    def _branches(self, table: Table) -> Iterator[tuple[float, TableBranches]]:
        ruptures = self.region.ruptures
        lookup = look_up(table, ruptures, table.imts)
        for text, weight, one in self.region.backbones:
            yield (
                weight,
                TableBranches.around(one, table.means_for(text) or 0, lookup, ruptures.mag),
            )

    def _motions(self, rates: np.ndarray) -> np.ndarray:
        """Return those of the adjusted region alone, and then with any other regions."""
        both = np.vstack([rates, rates + self.others]) if np.any(self.others) else rates
        return _ln_motions(self.levels, both)

    def of_report(self, table: Table) -> np.ndarray:
        """Return the ln motions of the report's mean."""
        total = 0
        for weight, branches in self._branches(table):
            for _, x in branches.in_the_mean(self.imt):
                medians = (x.ln_median + x.adjustment)[None]
                rates = self._rates(self.region, medians, x.sigma, x.epistemic_sd)
                total += weight * x.weight * rates[:, 0]
        return self._motions(total)

    def of_paths(self, table: Table) -> dict[str, np.ndarray]:
        """Return the ln motions of the engine's mean and of the fractiles."""
        rates, weights, draws = [], [], None
        for weight, branches in self._branches(table):
            if draws is None:
                draws = branches.lookup.realizations(self.imt) - branches.lookup.offset(self.imt)
            for own, x in branches.distributions(self.imt, range(table.realizations)):
                rates.append(
                    self._rates(self.region, x.ln_median + x.adjustment + draws[own], x.sigma)
                )
                weights.append(weight * table.weights[own])
        by_path, weights = np.concatenate(rates, axis=1).swapaxes(1, 2), np.concatenate(weights)
        fractiles = weighted_fractiles(by_path, weights, list(_FRACTILES.values()))
        curves = {"engine's mean": by_path @ weights} | dict(
            zip(_FRACTILES, fractiles, strict=True)
        )
        return {name: self._motions(one) for name, one in curves.items()}

    def against_model(self, table: Table, model: Model) -> np.ndarray:
        """Return the report's ln motions less those of an integral over the model's predictions.

        Both are around the model's own backbone, for the adjusted region alone.
        """
        ruptures, backbone = self.region.ruptures, named_backbone(model.backbone)
        ergodic = job_sample.predicted(backbone, ruptures, table.imts)
        around = next(
            branches
            for _, branches in self._branches(table)
            if np.allclose(branches.ergodic.ln_median, ergodic.ln_median)
        )
        exact = predict_records(model, _as_records(ruptures, table), self.name)
        ours, theirs = 0, 0
        for _, x in around.in_the_mean(self.imt):
            medians = (x.ln_median + x.adjustment)[None]
            ours += x.weight * self._rates(self.region, medians, x.sigma, x.epistemic_sd)[:, 0]
            theirs += x.weight * self._integral(x.ln_median, x.sigma, exact)
        return _ln_motions(self.levels, ours) - _ln_motions(self.levels, theirs)

    def _integral(self, median: np.ndarray, sigma: np.ndarray, exact: pd.DataFrame) -> np.ndarray:
        """Sum the truncated normal's chances over 161 values of each rupture's adjustment."""
        scores, ruptures = np.linspace(-8, 8, 161), self.region.ruptures
        mean, sd = exact[["adjustment", "epistemic_sd"]].to_numpy().T
        chances, beyond = 0, ndtr(-self.truncation)
        for score, weight in zip(
            scores, np.exp(-(scores**2) / 2) / np.sqrt(200 * np.pi), strict=True
        ):
            above = ndtr((median + mean + sd * score - self.levels[:, None]) / sigma)
            chances += weight * np.clip((above - beyond) / (1 - 2 * beyond), 0, 1)
        at_site = ruptures.sids == np.unique(ruptures.sids)[:, None]
        return (at_site * ruptures.occurrence_rate) @ chances.T


def _as_records(ruptures: np.recarray, table: Table) -> pd.DataFrame:
    lon, lat = ("clon", "clat") if table.lookup == "closest" else ("hypo_lon", "hypo_lat")
    names = {lon: "event_lon", lat: "event_lat", "lon": "station_lon", "lat": "station_lat"}
    rows = pd.DataFrame(ruptures).rename(columns=names)
    kept = [*names.values(), "mag", "rrup", "vs30"]
    return rows[kept].assign(station_id=[f"site {site}" for site in ruptures.sids])


def _once(function: Callable[..., Any], key: Callable[..., Any] = lambda *_: None) -> Any:
    """Return a function that remembers its results, by a ``key`` of its arguments."""
    results: dict[Any, Any] = {}

    def remembered(*arguments: Any) -> Any:
        if key(*arguments) not in results:
            results[key(*arguments)] = function(*arguments)
        return results[key(*arguments)]

    return remembered


@contextmanager
def _sharing_what_no_seed_changes() -> Iterator[None]:
    """Work out the factor of the records' covariance, and the backbones' residuals, only once.

    The effect of leaving out records, which only the report reads, is not worked out at all.
    """
    constants = _once(patches.with_own_constants, lambda posterior, _: id(posterior))
    posterior = _once(RecordEvidence.posterior, lambda _, imt: imt)
    with (
        mock.patch.object(planning, "residuals_against", _once(planning.residuals_against)),
        mock.patch.object(RecordEvidence, "posterior", posterior),
        mock.patch.object(patches, "with_own_constants", lambda *x: copy.deepcopy(constants(*x))),
        mock.patch.object(pipeline, "with_influence", lambda table, _: table),
        warnings.catch_warnings(action="ignore"),
    ):
        yield


def _by_seed(job: Path, name: str, sites: list[str], seeds: int) -> pd.DataFrame:
    """Return the ln motions, by seed, IMT, statistic, site and rate."""
    load_engine()
    study, model, sampler = read_ergodic_job(job), read_model(name), _once(job_sample.sample_job)
    models, found = models_by_region(study, model, (), TableOptions()), {}
    regions, (adjusted,) = _regions(study), models
    by_imt = [Curves(study, regions, adjusted, imt) for imt in range(len(study.imts))]
    for seed in range(seeds):
        drawn = TablePlans.of(study, models, TableOptions(seed=seed), None).draw()
        (table,), _ = calibrated(study, drawn, sampler)
        for curves in by_imt:
            motions = {"report's mean": curves.of_report(table)} | curves.of_paths(table)
            if seed == 0:
                motions["less the integral"] = curves.against_model(table, model)
            for statistic, values in motions.items():
                found[seed, curves.name, statistic] = pd.DataFrame(
                    values, sites[: len(values)], _RATES
                )
    return pd.concat(found, names=["seed", "imt", "statistic", "site"])


def _judge(motions: pd.DataFrame) -> None:
    def of(statistic: str) -> pd.DataFrame:
        return motions.xs(statistic, level="statistic")

    names, cases = ["report's mean", "engine's mean", *_FRACTILES], ["site", "imt"]
    figures = {f"sd of the {name}": of(name).groupby(cases).std() for name in names}
    figures["bias of the engine's mean"] = (of(names[1]) - of(names[0])).groupby(cases).mean()
    figures["report's mean less the integral"] = of("less the integral").groupby(cases).mean()
    print(pd.concat(figures).rename(columns="{:.0e}".format).to_string(float_format="%.3f"))
    limits = [(0.01,), (0.04, 0.02), (0.03,), (0.03,), (0.03,), (0.02,), (0.02,)]
    for (name, values), limit in zip(figures.items(), limits, strict=True):
        verdict(f"{name} at 1e-6, at worst", values[_RATES[4]].abs().max(skipna=False), *limit)


def _french_job(folder: Path, data: Path) -> Path:
    levels = '{"EAS(5)": logscale(1e-4, 10, 50)}'
    settings = {"gsim": "SungAbrahamson2020", "intensity_measure_types_and_levels": levels}
    return share_job(folder, data, "france.ini", SITE_2, **settings)


def _new_zealand_job(folder: Path, data: Path) -> Path:
    shutil.copytree(data / "new_zealand_hazard", folder / "job", copy_function=shutil.copyfile)
    (folder / "job").chmod(0o700)
    job = configparser.ConfigParser()
    job.read(path := folder / "job/job.ini")
    levels = '{"PGA": logscale(0.01, 15, 50), "SA(1.0)": logscale(0.01, 30, 50)}'
    job["calculation"]["intensity_measure_types_and_levels"] = levels
    with path.open("w") as file:
        job.write(file)
    return path


def seeds(folder: Path, data: Path, count: int = SEEDS) -> None:
    """Over seeds, in ln motion: Site 2 in France, and Wellington and Dunedin on the real job."""
    for job, model, sites in (
        (_french_job(folder, data), "france", ["Site 2"]),
        (_new_zealand_job(folder, data), "new_zealand", _CITIES),
    ):
        print(f"{model}, {count} seeds, by annual rate", flush=True)
        with _sharing_what_no_seed_changes():
            _judge(_by_seed(job, model, sites, count))
