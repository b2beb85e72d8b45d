"""Seeded networks with aftershock sequences, and a truth that has the form of the paths preset.

The covariances are written out densely, from docs/paths.md. Of the package, they use only the
numbers of the rule by which the constants fade.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from oq_nonergodic.model.fading import constant_weights
from tests.synthetic import haversine, ray_lengths, same

KNOTS = np.arange(3.0, 9.0)
#: The network lies in a square with this south-west corner and side, in degrees.
_CORNER, _SIDE = np.array([4.0, 43.0]), 2.0
_KM_PER_DEGREE = 111.195 * np.array([np.cos(np.radians(44)), 1])
_STATIONS, _MAIN_SHOCKS, _YEARS, _DEPTH = 30, 24, 30, 10.0
#: The ratios of the repeatable terms' sds from M 6 to those at M 4.
_OF_PATHS, _OF_SITES = 0.7, 0.85
#: The aleatory sds at M 4, which are the medians of their priors. Together they are 0.62.
_EVENT, _WITHIN_EVENT, _LOCAL, _SEQUENCE, _SEQUENCE_PATH, _REMAINDER = 0.3, 0.3, 0.2, 0.2, 0.2, 0.3
_SMALL_SIGMA = np.linalg.norm(
    [_EVENT, _WITHIN_EVENT, _LOCAL, _SEQUENCE, _SEQUENCE_PATH, _REMAINDER]
)


def _places(end: str, positions: np.ndarray) -> pd.DataFrame:
    names = [f"{end} {number}" for number in range(len(positions))]
    lon, lat = positions.T
    return pd.DataFrame({f"{end}_id": names, f"{end}_lon": lon, f"{end}_lat": lat})


def _with_distances(rows: pd.DataFrame) -> pd.DataFrame:
    """Every earthquake is a strike-slip point at one depth."""
    rjb = haversine(rows.event_lon, rows.event_lat, rows.station_lon, rows.station_lat)
    return rows.assign(rjb=rjb, rrup=np.hypot(rjb, _DEPTH), hypo_depth=_DEPTH, rake=0.0)


def _earthquakes(random: np.random.Generator) -> pd.DataFrame:
    """Return main shocks of M 4 to 7.3, each with aftershocks that follow Omori's law.

    The main shocks have a b-value of 0.3, since flatfiles keep the large and few of the small.
    """
    main = 4 - np.log10(1 - random.random(_MAIN_SHOCKS) * (1 - 10 ** (-0.3 * 3.3))) / 0.3
    sequence = np.repeat(np.arange(_MAIN_SHOCKS), 1 + random.poisson(1.3 * (main - 4)))
    is_aftershock, count = np.diff(sequence, prepend=-1) == 0, len(sequence)
    largest = main[sequence]
    mag = np.where(is_aftershock, random.uniform(3.5, largest - 0.4), largest)
    length = np.maximum(10 ** (0.59 * largest - 2.44), 4)  # Wells and Coppersmith (1994)
    offsets = (is_aftershock * length / 4)[:, None] * random.standard_normal((count, 2))
    positions = _CORNER + random.uniform(0, _SIDE, (_MAIN_SHOCKS, 2))[sequence]
    days = random.uniform(0, 365 * _YEARS, _MAIN_SHOCKS)[sequence]
    days += is_aftershock * 10 ** random.uniform(-2, 1.5, count)
    events = _places("event", positions + offsets / _KM_PER_DEGREE)
    return events.assign(mag=mag.round(2), event_time=days, true_sequence=sequence)


def network(random: np.random.Generator, records: int) -> pd.DataFrame:
    """Return so many records. Large and close earthquakes are the likeliest to be recorded."""
    stations = _places("station", _CORNER + random.uniform(0, _SIDE, (_STATIONS, 2)))
    stations["vs30"] = random.uniform(250, 1000, _STATIONS).round()
    pairs = _with_distances(_earthquakes(random).merge(stations, how="cross"))
    odds = 10 ** (0.3 * pairs.mag) / (pairs.rrup + 20)
    chosen = np.argsort(random.exponential(size=len(pairs)) / odds.to_numpy())[:records]
    return pairs.iloc[np.sort(chosen)].reset_index(drop=True)


def sites(random: np.random.Generator, records: pd.DataFrame, each: int) -> pd.DataFrame:
    """Return so many of the recording stations, and then as many new sites among them."""
    columns = ["station_id", "station_lon", "station_lat", "vs30"]
    stations = records[columns].drop_duplicates().sample(each, random_state=random)
    new = _places("station", _CORNER + random.uniform(0, _SIDE, (each, 2)))
    new = new.assign(
        station_id="new " + new.station_id, vs30=random.uniform(250, 1000, each).round()
    )
    return pd.concat([stations, new], ignore_index=True)


def ruptures(
    random: np.random.Generator, sites: pd.DataFrame, distances: np.ndarray, mags: np.ndarray
) -> pd.DataFrame:
    """Return a row for each site, source and magnitude. The sources lie in random directions."""
    site = np.repeat(np.arange(len(sites)), len(distances))
    azimuth = random.uniform(0, 2 * np.pi, len(site))
    km = np.tile(distances, len(sites))[:, None] * np.c_[np.sin(azimuth), np.cos(azimuth)]
    at_sites = sites.iloc[site].reset_index(drop=True)
    positions = at_sites[["station_lon", "station_lat"]].to_numpy() + km / _KM_PER_DEGREE
    pairs = at_sites.join(_places("event", positions))
    return _with_distances(pairs.merge(pd.DataFrame({"mag": mags}), how="cross"))


def _apart(rows: pd.DataFrame, end: str) -> np.ndarray:
    lon, lat = rows[f"{end}_lon"].to_numpy(), rows[f"{end}_lat"].to_numpy()
    return haversine(lon[:, None], lat[:, None], lon, lat)


def _taper(ratio: float) -> np.ndarray:
    return ratio ** np.clip((KNOTS - 4) / 2, 0, 1)


def _fading(records: pd.DataFrame) -> np.ndarray:
    """Return the weights at the knots, from the largest magnitude with 5 events and 50 records."""
    larger = (records[records.mag >= mag] for mag in records.mag.unique())
    enough = [one.mag.min() for one in larger if len(one) >= 50 and one.event_id.nunique() >= 5]
    return constant_weights(max(enough, default=None))


def _repeatable(rows: pd.DataFrame, fading: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the covariance between rows of each repeatable term."""
    hats = np.array([np.interp(rows.mag, KNOTS, one) for one in np.eye(len(KNOTS))]).T
    events, stations = _apart(rows, "event"), _apart(rows, "station")

    def term(sds: np.ndarray, length: float = np.inf, x: np.ndarray | float = 1.0) -> np.ndarray:
        design, knots = hats * np.reshape(x, (-1, 1)), np.minimum(KNOTS, 6)
        return (
            design
            @ (np.outer(sds, sds) * np.exp(-np.abs(knots[:, None] - knots) / length))
            @ design.T
        )

    far, of_paths, of_sites = (
        np.log(np.maximum(rows.rrup / 40, 1)),
        _taper(_OF_PATHS),
        _taper(_OF_SITES),
    )
    yield term(0.3 * fading) + term(0.12 * fading, 2) + term(0.1 * fading, 3, far)
    yield term(0.15 * fading, x=rows.rrup / 100) + term(0.2 * fading, 7, np.log(rows.vs30 / 500))
    yield term(0.2 * of_paths, 2.5) * np.exp(-events / 60)
    yield term(0.08 * of_paths * np.maximum(fading, 0.5), 6, far) * np.exp(-events / 45)
    yield term(0.25 * of_sites) * np.exp(-stations / 40)
    yield term(0.07 * of_sites * np.maximum(fading, 0.5), x=far) * np.exp(-stations / 55)
    yield term(0.3 * of_sites, 9) * same(rows.station_id)
    yield term(0.4 * of_paths, 4) * np.exp(-events / 50 - stations / 80)
    yield term(0.15 * of_paths, 3) * np.exp(-events / 10 - stations / 14)
    yield term(0.2 * of_paths, 5) * np.exp(-events / 30) * same(rows.station_id)
    lengths = ray_lengths(rows)
    yield 0.002**2 * lengths @ lengths.T


def _draw(random: np.random.Generator, covariance: np.ndarray) -> np.ndarray:
    factor = np.linalg.cholesky(covariance + 1e-9 * np.eye(len(covariance)))
    return factor @ random.standard_normal(len(covariance))


def true_terms(
    random: np.random.Generator, records: pd.DataFrame, ruptures: pd.DataFrame
) -> list[np.ndarray]:
    """Return the sum of the repeatable terms at some records, and at some future ruptures.

    The constants and the slopes in distance fade with magnitude in both.
    """
    rows = pd.concat([records, ruptures], ignore_index=True)
    return np.split(_draw(random, sum(_repeatable(rows, _fading(records)))), [len(records)])


def aleatory_terms(random: np.random.Generator, records: pd.DataFrame) -> np.ndarray:
    """Return the sum of the records' aleatory terms, with an sd of 1."""
    events, stations = _apart(records, "event"), _apart(records, "station")
    of_event = _EVENT**2 + _WITHIN_EVENT**2 * np.exp(-stations / 120)
    of_event += _LOCAL**2 * np.exp(-stations / 5)
    of_sequence = _SEQUENCE**2 + _SEQUENCE_PATH**2 * np.exp(-events / 25 - stations / 50)
    covariance = of_event * same(records.event_id) + of_sequence * same(records.true_sequence)
    return _draw(random, covariance + _REMAINDER**2 * np.eye(len(records))) / _SMALL_SIGMA


def true_sigma(mag: np.ndarray, large: float) -> np.ndarray:
    """Return a sigma that is 0.62 up to M 4, and ``large`` from M 6."""
    return _SMALL_SIGMA * np.interp(mag, KNOTS, _taper(large / _SMALL_SIGMA))
