"""A job of two regions with one rupture each, and its hazard by direct integration."""

import itertools
from functools import cache

import numpy as np
from scipy.special import ndtr

from tests.helpers import ACTIVE, SITE_1, compute, context, write_job, write_tree

INTERFACE, BACKBONE = "Subduction Interface", "BooreEtAl2014"
SITE = (*SITE_1[:2], 760.0)
#: By region, the magnitude and annual rate of a rupture under the site.
RUPTURES = {ACTIVE: (5.5, 0.01), INTERFACE: (7.0, 0.002)}
IMTS = ("PGA", "SA(1.0)")
#: Close enough to interpolate the steep curve of a profile whose motion saturates.
LEVELS = np.geomspace(0.01, 20, 150)
#: By branch: its weight, and its sigma in each region.
SIGMAS = {"low": (0.2, (0.38, 0.45)), "central": (0.6, (0.46, 0.55)), "high": (0.2, (0.54, 0.65))}


def point(name, magnitude, rate):
    return f"""<pointSource id="{name}" name="{name}"><pointGeometry><gml:Point>
<gml:pos>{SITE[0]} {SITE[1]}</gml:pos></gml:Point><upperSeismoDepth>0</upperSeismoDepth>
<lowerSeismoDepth>20</lowerSeismoDepth></pointGeometry><magScaleRel>WC1994</magScaleRel>
<ruptAspectRatio>1</ruptAspectRatio><arbitraryMFD><occurRates>{rate}</occurRates>
<magnitudes>{magnitude}</magnitudes></arbitraryMFD><nodalPlaneDist>
<nodalPlane probability="1" strike="0" dip="90" rake="0"/></nodalPlaneDist>
<hypoDepthDist><hypoDepth probability="1" depth="10"/></hypoDepthDist></pointSource>"""


def ergodic_job(folder, backbone=BACKBONE, **changes):
    sources = {name: [point(f"s{i}", *one)] for i, (name, one) in enumerate(RUPTURES.items())}
    settings = {
        "reference_vs30_value": SITE[2],
        "truncation_level": 99,
        "maximum_distance": 60,
        "intensity_measure_types_and_levels": dict.fromkeys(IMTS, LEVELS.tolist()),
    }
    job = write_job(folder, sources, **settings | changes)
    write_tree(folder, {region: [(backbone, 1)] for region in RUPTURES})
    return job


def write_sigmas(path):
    rows = [
        f"{imt},{region},{name},{weight},{sigma}"
        for imt, (name, (weight, by_region)) in itertools.product(IMTS, SIGMAS.items())
        for region, sigma in zip(RUPTURES, by_region, strict=True)
    ]
    path.write_text("\n".join(["imt,region,branch,weight,sigma", *rows]))
    return path


def write_terms(path, profiles, sd, aleatory_sd=0.0, levels=np.geomspace(1e-3, 25, 60)):  # noqa: B008
    """Write profiles, given by name as their weight and their mean as a function of the level."""
    rows = [
        f"{imt},{level:.6g},{mean(level):.6f},{sd},{aleatory_sd},{name},{weight}"
        for imt, (name, (weight, mean)), level in itertools.product(IMTS, profiles.items(), levels)
    ]
    path.write_text("\n".join(["imt,level,mean,sd,aleatory_sd,branch,weight", *rows]))
    return path


@cache
def backbone_moments(imt):
    """Return each rupture's ln median and sigma, from the engine's own GSIM."""
    from openquake.hazardlib import valid

    ruptures = (context(SITE, mag=mag, rjb=0.0) for mag, _ in RUPTURES.values())
    return np.array([compute(valid.gsim(BACKBONE), one, imt)[:2, 0] for one in ruptures]).T


def rock_rates(imt, sigmas, ln_levels):
    rates = np.array([rate for _, rate in RUPTURES.values()])
    median, _ = backbone_moments(imt)
    return ndtr((median - ln_levels[..., None]) / np.array(sigmas)) @ rates


def ln_motion(ln_levels, rates, rate=1e-4):
    return np.interp(-np.log(rate), -np.log(np.maximum(rates, 1e-30)), ln_levels)


def mean_and_fractiles(ln_levels, curves, weights):
    """Return the ln motions of the mean and of the 5 and 95% fractiles, from many branches."""
    motions = np.array([ln_motion(ln_levels, curve) for curve in curves])
    order = np.argsort(motions)
    below = np.cumsum(weights[order]) - weights[order] / 2
    fractiles = np.interp([0.05, 0.95], below, motions[order])
    return np.array([ln_motion(ln_levels, weights @ curves), *fractiles])


def exported_motions(datastore, rate=1e-4):
    """Return the same three from the engine's own statistics, with axes (IMT, statistic)."""
    import h5py

    with h5py.File(datastore) as file:
        probabilities = file["hcurves-stats"][0].swapaxes(0, 1).astype(float)
    rates = -np.log1p(-probabilities)
    return np.array([[ln_motion(np.log(LEVELS), one, rate) for one in by_imt] for by_imt in rates])
