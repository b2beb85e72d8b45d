"""The paths preset written out densely, from docs/paths.md. Nothing here calls the package."""

import numpy as np
import pandas as pd
from scipy import linalg, optimize

from tests.synthetic import conditional, haversine, ray_lengths, same

KNOTS = np.arange(3.0, 9.0)
VALUES = {
    "intercept_sd": 1.0,
    "anelastic_sd": 0.5,
    **{"vs30_slope_sd": 0.3, "vs30_slope_magnitude_length": 7.0},
    **{"source_spreading_sd": 0.08, "source_spreading_length": 45.0},
    "source_spreading_magnitude_length": 6.0,
    **{"magnitude_sd": 0.12, "magnitude_magnitude_length": 2.0},
    **{"spreading_sd": 0.1, "spreading_magnitude_length": 3.0},
    **{"source_sd": 0.2, "source_length": 60.0, "source_magnitude_length": 2.5},
    **{"site_sd": 0.25, "site_length": 40.0},
    **{"site_spreading_sd": 0.07, "site_spreading_length": 55.0},
    **{"station_sd": 0.3, "station_magnitude_length": 9.0},
    **{"path_sd": 0.4, "path_length": 50.0, "path_station_length": 80.0},
    "path_magnitude_length": 4.0,
    **{"local_path_sd": 0.15, "local_path_length": 10.0, "local_path_station_length": 14.0},
    "local_path_magnitude_length": 3.0,
    **{"station_path_sd": 0.2, "station_path_length": 30.0, "station_path_magnitude_length": 5.0},
    "cells_sd": 0.002,
    "event_sd": 0.2,
    **{"within_event_sd": 0.3, "within_event_station_length": 90.0},
    **{"local_within_event_sd": 0.15, "local_within_event_station_length": 6.0},
    **{"sequence_sd": 0.15, "sequence_path_sd": 0.12, "sequence_path_station_length": 35.0},
    "sequence_path_length": 25.0,
    "phi": 0.2,
    **{"source_and_path_ratio": 0.7, "source_and_path_small_ratio": 1.1},
    **{"site_ratio": 0.85, "site_small_ratio": 0.9},
    **{"tau_ratio": 0.6, "tau_small_ratio": 1.2, "phi_ratio": 0.75, "phi_small_ratio": 1.3},
}


def at_knots(values, taper):
    ratio, small = values.get(f"{taper}_ratio", 1), values.get(f"{taper}_small_ratio", 1)
    return np.array([small, 1, ratio**0.5, ratio, ratio, ratio])


def taper(rows, values, name):
    return np.interp(rows.mag, KNOTS, at_knots(values, name))


def in_magnitude(rows, values, term, name=None, fading=1.0):
    """The terms with a taper are those of a place, which are one value from M 6."""
    hats = np.array([np.interp(rows.mag, KNOTS, one) for one in np.eye(6)]).T * fading
    sds = values[f"{term}_sd"] * at_knots(values, name)
    length = values.get(f"{term}_magnitude_length", np.inf)
    knots = np.minimum(KNOTS, 6) if name else KNOTS
    return hats @ (np.outer(sds, sds) * np.exp(-np.abs(knots[:, None] - knots) / length)) @ hats.T


def sequences(rows):
    """Return the rows' column "sequence", or else join undated events under M 7.35 by place."""
    if "sequence" in rows:
        return rows.sequence
    events = rows.drop_duplicates("event_id").sort_values(["mag", "event_id"], ascending=[0, 1])
    main = {}
    for one in events.itertuples():
        if one.event_id not in main:
            km = haversine(one.event_lon, one.event_lat, events.event_lon, events.event_lat)
            for near in events.event_id[km <= 0.6 * 10 ** (0.1238 * one.mag + 0.983)]:
                main.setdefault(near, one.event_id)
    return rows.event_id.map(main)


def fading_of(rows):
    """Return the weight of the constants and slopes at the knots, in predictions from some rows."""
    supported = max(
        mag
        for mag in rows.mag.unique()
        if rows.event_id[rows.mag >= mag].nunique() >= 5 and (rows.mag >= mag).sum() >= 50
    )
    start = min(supported, max(5, supported - 1.5))
    return np.clip(1 - (KNOTS - start) / 1.5, 0, 1)


def covariances(rows, values=VALUES, fading=1.0):
    """Return each term's covariance between rows: the repeatable ones, and the aleatory ones.

    ``fading`` has the weights of the constants, by knot or by (row, knot). Local slopes keep half.
    """

    def apart(end):
        lon, lat = rows[f"{end}_lon"].to_numpy(), rows[f"{end}_lat"].to_numpy()
        return haversine(lon[:, None], lat[:, None], lon, lat)

    events, stations = apart("event"), apart("station")
    one_event, one_station = same(rows.event_id), same(rows.station_id)

    def scaled(term, x):
        return in_magnitude(rows, values, term, None, fading) * np.outer(x, x)

    def by_source(term, fading=1.0):
        size = in_magnitude(rows, values, term, "source_and_path", fading)
        return size * np.exp(-events / values[f"{term}_length"])

    def by_station(term):
        return np.exp(-stations / values[f"{term}_station_length"])

    lengths, spreading = ray_lengths(rows), np.log(np.maximum(rows.rrup, 40) / 40)
    repeatable = {
        "intercept": scaled("intercept", np.ones(len(rows))),
        "anelastic": scaled("anelastic", rows.rrup / 100),
        "vs30_slope": scaled("vs30_slope", np.log(rows.vs30 / 500)),
        "magnitude": scaled("magnitude", np.ones(len(rows))),
        "spreading": scaled("spreading", spreading),
        "source_spreading": by_source("source_spreading", np.maximum(fading, 0.5))
        * np.outer(spreading, spreading),
        "source": by_source("source"),
        "site": in_magnitude(rows, values, "site", "site")
        * np.exp(-stations / values["site_length"]),
        "site_spreading": in_magnitude(
            rows, values, "site_spreading", "site", np.maximum(fading, 0.5)
        )
        * np.exp(-stations / values["site_spreading_length"])
        * np.outer(spreading, spreading),
        "station": in_magnitude(rows, values, "station", "site") * one_station,
        "path": by_source("path") * by_station("path"),
        "local_path": by_source("local_path") * by_station("local_path"),
        "station_path": by_source("station_path") * one_station,
        "cells": values["cells_sd"] ** 2 * lengths @ lengths.T,
    }
    aleatory = {
        "event": in_magnitude(rows, values, "event", "tau") * one_event,
        "remainder": np.diag((values["phi"] * taper(rows, values, "phi")) ** 2),
    }
    for term, name in (("within_event", "tau"), ("local_within_event", "phi")):
        aleatory[term] = in_magnitude(rows, values, term, name) * one_event * by_station(term)
    one_sequence = same(sequences(rows))
    aleatory["sequence"] = in_magnitude(rows, values, "sequence", "tau") * one_sequence
    shared = in_magnitude(rows, values, "sequence_path", "phi") * by_station("sequence_path")
    shared *= np.exp(-events / values["sequence_path_length"])
    return repeatable, aleatory | {"sequence_path": shared * one_sequence}


def totals(rows, values=VALUES, fading=1.0):
    return [sum(kind.values()) for kind in covariances(rows, values, fading)]


def simulated(rows, seed, values=VALUES):
    """Return residuals drawn from the model, with small coefficients."""
    small = values | {"intercept_sd": 0.1, "anelastic_sd": 0.05, "vs30_slope_sd": 0.1}
    noise = np.random.default_rng(seed).standard_normal(len(rows))
    return np.linalg.cholesky(sum(totals(rows, small))) @ noise


def with_targets(rows, targets, values=VALUES, fading=None):
    """Return the `covariances` of records followed by predictions, which alone are faded."""
    both = rows.assign(sequence=sequences(rows)), targets.assign(sequence="new")
    weights = np.ones((len(rows) + len(targets), 6))
    weights[len(rows) :] = fading_of(rows) if fading is None else fading
    return covariances(pd.concat(both, ignore_index=True), values, weights)


def posterior(rows, residuals, targets, values=VALUES, without=(), fading=None):
    """Return the mean and covariance of the repeatable terms at targets, and their aleatory sd."""
    repeatable, aleatory = with_targets(rows, targets, values, fading)
    nuisance = sum(aleatory.values()) + sum(repeatable[term] for term in without)
    kept = sum(one for term, one in repeatable.items() if term not in without)
    sd = np.sqrt(sum(aleatory.values()).diagonal()[len(rows) :])
    return *conditional(kept, nuisance, residuals), sd


def own_constants(rows, residuals):
    """Return `VALUES`, with the constants' hyperparameters at their mode for some residuals."""
    typical = {"magnitude": 0.15, "spreading": 0.1, "vs30_slope": 0.3}
    names = [f"{term}_{name}" for term in typical for name in ("sd", "magnitude_length")]
    medians = np.log([x for sd in typical.values() for x in (sd, 4.0)])
    repeatable, aleatory = covariances(rows)
    rest = sum(aleatory.values()) + sum(v for k, v in repeatable.items() if k not in typical)
    x = [np.ones(len(rows)), np.log(np.maximum(rows.rrup, 40) / 40), np.log(rows.vs30 / 500)]

    def values_at(logs):
        return VALUES | dict(zip(names, np.exp(logs), strict=True))

    def minus_log_posterior(logs):
        own = (in_magnitude(rows, values_at(logs), term) for term in typical)
        total = rest + sum(one * np.outer(by, by) for one, by in zip(own, x, strict=True))
        root = linalg.cholesky(total, lower=True)
        scores = np.r_[linalg.solve_triangular(root, residuals, lower=True), (logs - medians) / 1.5]
        return scores @ scores / 2 + np.log(root.diagonal()).sum()

    return values_at(optimize.minimize(minus_log_posterior, medians, tol=1e-3).x)


def ruptures(site, lon, lat, mag, station="site"):
    """Return rows for point ruptures 10 km under some positions."""
    lon, lat, mag = np.broadcast_arrays(*np.atleast_1d(lon, lat, mag))
    names = [f"new {x} {y} {m}" for x, y, m in zip(lon, lat, mag, strict=True)]
    columns = {"event_id": names, "event_lon": lon, "event_lat": lat, "mag": mag}
    columns |= {"station_id": station, "station_lon": site[0], "station_lat": site[1]}
    rrup = np.hypot(haversine(lon, lat, site[0], site[1]), 10)
    return pd.DataFrame(columns | {"vs30": site[2], "rrup": rrup})
