"""Rewrite the generated files of demo_jobs: verification tables, recordings and soil profiles.

Run it from a clone, as ``python demo_jobs/rebuild.py``.
"""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import oq_nonergodic
from oq_nonergodic.engine.gsim import backbone
from oq_nonergodic.geometry import KM_PER_DEGREE, great_circle
from oq_nonergodic.model import covariates
from oq_nonergodic.records.polygons.regions import read_regions

HERE = Path(__file__).parent
#: By folder and table: the IMT, backbone, sigma, Vs30 and constant of HAZ45's run file.
IMPORTS = {
    ("points_gr", "nonerg"): ("SA(0.25)", "AbrahamsonEtAl2014", "ASK14", 400, 0.0),
    ("points_gr", "mixture"): ("SA(0.25)", "AbrahamsonEtAl2014", "ASK14", 400, -0.1),
    ("french_site1_5hz", "nonerg"): ("EAS(5)", "SungAbrahamson2020", "0.59", 2100, 0.0),
    ("fault_floating_gr", "nonerg"): ("SA(1)", "ChiouYoungs2014", "0.45", 760, 0.0),
}


def verification_tables(root: Path) -> None:
    for (case, name), (imt, gsim, sigma, vs30, shift) in IMPORTS.items():
        folder, magnitudes = root / case, [5, 6, 7, 8]
        files = [folder / "haz45" / f"adj_M{mag}.txt" for mag in magnitudes]
        table = folder / f"{name}.hdf5"
        oq_nonergodic.import_haz45(
            files, magnitudes, imt, gsim, sigma, table, vs30=vs30, shift=shift
        )
        oq_nonergodic.logic_tree(
            table, folder / f"gmpe_logic_tree_{name}.xml", mixture=name == "mixture"
        )


def _events(
    generator: np.random.Generator, lon: np.ndarray, lat: np.ndarray, largest: float
) -> pd.DataFrame:
    names = [f"synthetic-{number + 1:03}" for number in range(len(lon))]
    depth, mag = (
        generator.uniform(4, 18, len(lon)).round(1),
        generator.uniform(3, largest, len(lon)).round(1),
    )
    return pd.DataFrame(
        {
            "event_id": names,
            "event_lon": lon.round(3),
            "event_lat": lat.round(3),
            "event_depth": depth,
            "mag": mag,
        }
    )


def _paired(events: pd.DataFrame, stations: pd.DataFrame) -> pd.DataFrame:
    rows = events.merge(stations, how="cross")
    rjb = great_circle(
        rows["event_lon"], rows["event_lat"], rows["station_lon"], rows["station_lat"]
    )
    return rows.assign(rrup=np.hypot(rjb, rows["event_depth"]).round(1), rjb=rjb.round(1))


def site_recordings() -> pd.DataFrame:
    """Return 25 events at an instrument on Site 2, whose true site term is -0.3."""
    generator, lon, lat = np.random.default_rng(1), -0.1673, 47.2294
    east, north = generator.uniform(-90, 90, (2, 25)) / KM_PER_DEGREE
    station = pd.DataFrame(
        [{"station_id": "SYNTHETIC", "station_lon": lon, "station_lat": lat, "vs30": 1020}]
    )
    rows = _paired(
        _events(generator, lon + east / np.cos(np.radians(lat)), lat + north, 4.5), station
    )
    rows = rows.assign(ztor=rows["event_depth"]).drop(columns="rjb")
    (median,) = backbone.ln_medians(backbone.instantiate("SungAbrahamson2020"), rows, ["EAS(5)"])
    return rows.assign(**{"EAS(5)": np.exp(median - 0.3 + generator.normal(0, 0.65, len(rows)))})


def regional_flatfile() -> pd.DataFrame:
    """Return records of Kotha et al. (2020) with random regional, event and station terms."""
    generator, regions = (
        np.random.default_rng(2),
        read_regions(HERE / "kotha" / "illustrative_regions.geojson"),
    )
    events = _events(
        generator, generator.uniform(2.2, 8.8, 70), generator.uniform(42.7, 46.3, 70), 6.2
    )
    places = {
        "station_lon": generator.uniform(2.2, 8.8, 40).round(3),
        "station_lat": generator.uniform(43.2, 46.3, 40).round(3),
    }
    rows = _paired(
        events,
        pd.DataFrame({"station_id": [f"SYN{n + 1:02}" for n in range(40)], **places, "vs30": 800}),
    )
    rows = rows[(rows["rjb"] < 250) & (generator.random(len(rows)) < 0.45)]
    records, names = rows.assign(hypo_depth=rows["event_depth"]), ["PGA", "SA(1)"]
    medians = backbone.ln_medians(backbone.instantiate("KothaEtAl2020"), records, names)
    source, site = (
        regions.locate(rows[f"{end}_lon"].to_numpy(), rows[f"{end}_lat"].to_numpy())
        for end in ("event", "station")
    )
    distance = covariates.evaluate("kotha_distance@rjb", records, len(rows))
    for name, median in zip(names, medians, strict=True):
        median += (
            generator.normal(0, 0.35, 6)[source] + generator.normal(0, 0.2, 6)[site] * distance
        )
        for column, sd in (("event_id", 0.4), ("station_id", 0.6)):
            median += generator.normal(0, sd, len(rows))[pd.factorize(rows[column])[0]]
        rows = rows.assign(**{name: np.exp(median + generator.normal(0, 0.47, len(rows)))})
    return rows


def soil_profiles() -> pd.DataFrame:
    """Invent three profiles that resonate near 0.5 s, and soften as the rock's motion rises."""
    profiles = {"soft": (0.3, 0.65, 1.0), "best": (0.4, 0.5, 0.8), "stiff": (0.3, 0.38, 0.6)}
    periods, levels = (
        [0, 0.05, 0.1, 0.2, 0.3, 0.5, 0.75, 1, 2, 3],
        [0.001, 0.03, 0.1, 0.3, 1, 3, 10],
    )
    rows = []
    for (name, (weight, resonance, softness)), period, level in product(
        profiles.items(), periods, levels
    ):
        from_resonance = np.log(max(period, 0.01) / resonance)
        weak = softness * (
            (0.55 if period < resonance else 0.4) + 0.6 * np.exp(-(from_resonance**2))
        )
        slope = 0.45 * softness / (1 + (period / resonance) ** 2)
        onset = 0.1 if period in (0, 0.05) else 0.2
        mean = weak - slope * np.log1p(level / onset)
        rows.append((name, weight, period, level, round(mean, 3), 0.15, 0.1))
    columns = ["branch", "weight", "period", "level", "mean", "sd", "aleatory_sd"]
    return pd.DataFrame(rows, columns=columns)


if __name__ == "__main__":
    verification_tables(HERE / "verification")
    site_recordings().to_csv(
        HERE / "update" / "synthetic_recordings.csv", index=False, float_format="%.6g"
    )
    regional_flatfile().to_csv(
        HERE / "kotha" / "synthetic_flatfile.csv", index=False, float_format="%.6g"
    )
    soil_profiles().to_csv(HERE / "soil" / "illustrative_soil.csv", index=False)
