"""A table's variance between its probes, against the model's prediction for each rupture."""

from pathlib import Path

import numpy as np
import pandas as pd

import oq_nonergodic
from benchmarks.measure import SITE_1, verdict
from oq_nonergodic.fitted.prediction import predict_records
from oq_nonergodic.geometry import KM_PER_DEGREE, great_circle
from oq_nonergodic.tables.lookup import look_up

_RUPTURES, _REACH = 600, 200.0
#: By model: its IMT, a site, and how many sites a map needs to have the fewest probes.
_CASES = {"france": ("EAS(5)", SITE_1, 201), "new_zealand": ("PGA", (174.78, -41.29, 400.0), 51)}


def _ruptures(sites: np.ndarray, random: np.random.Generator) -> pd.DataFrame:
    """Return ruptures of M 5 to 8 under nodes, evenly spread in ln distance from some sites."""
    number = random.integers(len(sites), size=_RUPTURES)
    (lon, lat, vs30), azimuth = sites[number].T, random.uniform(0, 2 * np.pi, _RUPTURES)
    degrees = np.exp(random.uniform(np.log(3), np.log(0.95 * _REACH), _RUPTURES)) / KM_PER_DEGREE
    east = (lon + degrees * np.sin(azimuth) / np.cos(np.radians(lat))).round(1)
    north = (lat + degrees * np.cos(azimuth)).round(1)
    rjb = great_circle(east, north, lon, lat)
    columns = {"event_lon": east, "event_lat": north, "clon": east, "clat": north}
    columns |= {"station_lon": lon, "station_lat": lat, "lon": lon, "lat": lat, "vs30": vs30}
    return pd.DataFrame(columns).assign(
        event_id=[f"new {i}" for i in range(_RUPTURES)],
        station_id=[f"new {i}" for i in number],
        mag=random.uniform(5, 8, _RUPTURES),
        rjb=rjb,
        rrup=np.hypot(rjb, random.uniform(1, 25, _RUPTURES)),
    )


def probes(folder: Path, data: Path) -> None:
    """The rms error of the variance that a table interpolates, at one site and in a map."""
    options = oq_nonergodic.TableOptions(2, max_distance=_REACH, spacing=0.1)
    for name, (imt, site, in_a_map) in _CASES.items():
        model, random = oq_nonergodic.read_model(name), np.random.default_rng(0)
        for count in (1, in_a_map):
            sites = site + (count > 1) * random.uniform(-1, 1, (count, 3)) * [1, 1, 0]
            table = oq_nonergodic.build_tables(model, sites, imt, options=options)
            ruptures = _ruptures(sites, random)
            expected = predict_records(model, ruptures, imt)["epistemic_sd"].to_numpy() ** 2
            errors = look_up(table, ruptures, [imt]).gaussian(0, 0, 0)[1] - expected
            for near, far in ((0, 30), (30, 80), (80, _REACH)):
                rms = np.sqrt(np.mean(errors[ruptures.rjb.between(near, far)] ** 2))
                label = f"{name}, {count} sites, {near:g} to {far:g} km"
                if count == 1:
                    verdict(label, rms, must=0.003)
                else:
                    print(f"{label}: {rms:.2g}", flush=True)
