"""Recordings drawn from a known truth, and the same model solved densely in record space.

Nothing here calls the package's inference: rays come from shapely and kernels are written out.
"""

import json

import numpy as np
import pandas as pd
import shapely

TRUTH = {
    "intercept_sd": 1.0,
    "anelastic_sd": 1.0,
    "source_sd": 0.25,
    "source_length": 50.0,
    "event_sd": 0.3,
    "site_sd": 0.25,
    "site_length": 40.0,
    "station_sd": 0.35,
    "vs30_slope_sd": 0.2,
    "vs30_slope_length": 60.0,
    "cells_sd": 0.004,
    "phi": 0.4,
}


def haversine(lon1, lat1, lon2, lat2):
    lon1, lat1, lon2, lat2 = (np.radians(np.asarray(x)) for x in (lon1, lat1, lon2, lat2))
    squared = (
        np.sin((lat2 - lat1) / 2) ** 2
        + np.cos(lat1) * np.cos(lat2) * np.sin((lon2 - lon1) / 2) ** 2
    )
    return 2 * 6371 * np.arcsin(np.sqrt(squared))


def network(seed, events=25, stations=20, share=0.5, west=4.0, size=2.0):
    """Return flatfile rows, without motions, in a square whose south-west corner is (west, 43)."""
    random = np.random.default_rng(seed)

    def places(name, count):
        lon, lat = random.uniform(0, size, (2, count))
        return {
            f"{name}_id": [f"{name}{i}" for i in range(count)],
            f"{name}_lon": west + lon,
            f"{name}_lat": 43 + lat,
        }

    quakes = places("event", events) | {"event_depth": random.uniform(3, 25, events)}
    quakes |= {
        "mag": random.uniform(3.5, 6.5, events).round(2),
        "rake": random.choice([0, 90, -90], events),
    }
    sites = places("station", stations) | {"vs30": random.uniform(250, 1200, stations).round()}
    rows = pd.DataFrame(quakes).merge(pd.DataFrame(sites), how="cross")
    rows = rows[random.random(len(rows)) < share].reset_index(drop=True)
    rjb = haversine(rows.event_lon, rows.event_lat, rows.station_lon, rows.station_lat)
    return rows.assign(rjb=rjb, rrup=np.hypot(rjb, rows.event_depth), ztor=rows.event_depth)


def ray_lengths(rows, size=0.2):
    """Return the length of each row's ray in each cell, by clipping lines to boxes."""
    lon, lat = np.r_[rows.event_lon, rows.station_lon], np.r_[rows.event_lat, rows.station_lat]
    x, y = np.meshgrid(
        *(np.arange(np.floor(v.min() / size), np.floor(v.max() / size) + 1) for v in (lon, lat))
    )
    boxes = shapely.box(
        x.ravel() * size, y.ravel() * size, (x.ravel() + 1) * size, (y.ravel() + 1) * size
    )
    ends = (
        rows[["event_lon", "event_lat", "station_lon", "station_lat"]].to_numpy().reshape(-1, 2, 2)
    )
    lines = shapely.linestrings(ends)
    line, box = shapely.STRtree(boxes).query(lines, "intersects")
    lengths = np.zeros((len(rows), len(boxes)))
    lengths[line, box] = shapely.length(shapely.intersection(lines[line], boxes[box]))
    return lengths * (rows.rrup.to_numpy() / shapely.length(lines))[:, None]


def same(column):
    return column.to_numpy()[:, None] == column.to_numpy()


def kernel(rows, end, values, name):
    lon, lat = rows[f"{end}_lon"].to_numpy(), rows[f"{end}_lat"].to_numpy()
    distance = haversine(lon[:, None], lat[:, None], lon, lat)
    return values[f"{name}_sd"] ** 2 * np.exp(-distance / values[f"{name}_length"])


def sung_covariances(rows, values=TRUTH):
    """Return the covariance between rows of the repeatable terms, and of the aleatory ones."""
    slope, lengths = np.log(np.minimum(rows.vs30, 1000) / 1000).to_numpy(), ray_lengths(rows)
    repeatable = (
        values["intercept_sd"] ** 2
        + values["anelastic_sd"] ** 2 * np.outer(rows.rrup, rows.rrup) / 1e4
    )
    repeatable += kernel(rows, "event", values, "source") + kernel(rows, "station", values, "site")
    repeatable += np.outer(slope, slope) * kernel(rows, "station", values, "vs30_slope")
    repeatable += (
        values["station_sd"] ** 2 * same(rows.station_id)
        + values["cells_sd"] ** 2 * lengths @ lengths.T
    )
    return repeatable, values["event_sd"] ** 2 * same(rows.event_id) + values["phi"] ** 2 * np.eye(
        len(rows)
    )


def with_residuals(rows, seed, values=TRUTH):
    """Add ``truth``, the repeatable part, and residual_EAS(5)."""
    random = np.random.default_rng(seed)
    small = values | {"intercept_sd": 0.2, "anelastic_sd": 0.1}
    truth, noise = (
        np.linalg.cholesky(part + 1e-9 * np.eye(len(rows))) @ random.standard_normal(len(rows))
        for part in sung_covariances(rows, small)
    )
    return rows.assign(truth=truth, **{"residual_EAS(5)": truth + noise})


def conditional(repeatable, aleatory, residuals):
    """Given the first rows, return the mean and covariance of the others' repeatable part."""
    n = len(residuals)
    gain = np.linalg.solve((repeatable + aleatory)[:n, :n], repeatable[:n, n:]).T
    return gain @ np.asarray(residuals), repeatable[n:, n:] - gain @ repeatable[:n, n:]


def save(rows, path):
    rows.drop(columns="truth", errors="ignore").to_csv(path, index=False)
    return path


def quadrants(path, west=4.0, size=2.0, splits=2):
    """Write square regions, named by column and row, over `network`'s square."""
    step = size / splits
    features = [
        {
            "type": "Feature",
            "properties": {"id": f"{i}{j}"},
            "geometry": shapely.box(
                west + i * step, 43 + j * step, west + (i + 1) * step, 43 + (j + 1) * step
            ).__geo_interface__,
        }
        for i in range(splits)
        for j in range(splits)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


#: Each term's sd at frequencies without data, over that at 5 Hz.
PRIOR_SCALES = {"EAS(5)": 1.0, "EAS(4)": 0.9, "EAS(3)": 1.2, "EAS(1)": 1.4}


def priors():
    """Return hyperparameters by frequency. As in France, only 5 Hz has constants."""
    return {
        imt: {
            name: value * (1 if name.endswith("length") else scale) for name, value in TRUTH.items()
        }
        | ({} if imt == "EAS(5)" else {"intercept_sd": 0.0, "anelastic_sd": 0.0})
        for imt, scale in PRIOR_SCALES.items()
    }
