"""How well one earthquake is recognized under two names."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.paths import DATA_SETS
from oq_nonergodic.fitted.duplicates import Catalogue, duplicates
from oq_nonergodic.geometry import KM_PER_DEGREE, great_circle
from oq_nonergodic.records.flatfile import FlatfileReader
from oq_nonergodic.residuals import recordings

#: Between two catalogues: the sd of each coordinate in km, of the magnitude, and of ln motions.
_POSITION_SD, _MAGNITUDE_SD, _PROCESSING_SD = 3.0, 0.2, 0.1
_SHARES, _FOLDS = {"hits, all stations": 1.0, "hits, half of them": 0.5}, 10


def _in_another_catalogue(
    records: pd.DataFrame, residuals: pd.DataFrame, share: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Rename and move the events, rename the stations, and keep a share of each event's records."""
    random = np.random.default_rng(1)
    event, names = pd.factorize(records["event_id"])
    east, north = random.normal(0, _POSITION_SD / KM_PER_DEGREE, (2, len(names)))[:, event]
    other = records.assign(
        event_id="other " + records["event_id"],
        station_id="other " + records["station_id"],
        event_lon=records["event_lon"] + east / np.cos(np.radians(records["event_lat"])),
        event_lat=records["event_lat"] + north,
        mag=records["mag"] + random.normal(0, _MAGNITUDE_SD, len(names))[event],
    )
    ends = ["event_lon", "event_lat", "station_lon", "station_lat"]
    before, after = (np.hypot(great_circle(*x[ends].to_numpy().T), 8) for x in (records, other))
    # The backbone's median falls with distance and rises with magnitude, about so.
    shift = 1.3 * np.log(after / before) - 1.5 * (other["mag"] - records["mag"])
    changed = residuals.add(shift + random.normal(0, _PROCESSING_SD, len(shift)), axis=0)
    by_event = pd.Series(random.random(len(event))).groupby(event)
    kept = (by_event.rank() <= np.ceil(share * by_event.transform("size"))).to_numpy()
    return other[kept], changed[kept]


def _rates(records: pd.DataFrame, residuals: pd.DataFrame, in_model: pd.DataFrame) -> dict:
    """Return the shares of events that are named. ``in_model`` is the residuals that it keeps."""
    event, names = pd.factorize(records["event_id"])
    model, rates = Catalogue.of_records(records, in_model), {}
    for label, share in _SHARES.items():
        other = Catalogue.of_records(*_in_another_catalogue(records, residuals, share))
        rates[label] = len(duplicates(other, model)) / len(names)
    alarms = 0
    for fold in range(_FOLDS):
        is_new = event % _FOLDS == fold
        new = Catalogue.of_records(records[is_new], residuals[is_new])
        alarms += len(duplicates(new, Catalogue.of_records(records[~is_new], in_model[~is_new])))
    return rates | {"false alarms": alarms / len(names)}


def _rates_within(records: pd.DataFrame, residuals: pd.DataFrame) -> dict:
    """Return the same shares for a flatfile that has both catalogues, and for one that has not."""
    plain, rates = Catalogue.of_records(records, residuals), {}
    for label, share in _SHARES.items():
        other_records, other_residuals = _in_another_catalogue(records, residuals, share)
        both = Catalogue.of_records(
            pd.concat([records, other_records]), pd.concat([residuals, other_residuals])
        )
        found, count = duplicates(both, both), len(plain.events)
        rates[label] = ((found["new"] >= count) & (found["old"] < count)).sum() / count
    return rates | {"false alarms": len(duplicates(plain, plain)) / len(plain.events)}


def duplicate_events(folder: Path, data: Path) -> None:
    """Hits on events as another catalogue has them, and false alarms on a tenth left out."""
    rows = {}
    for name, (file, backbone, reading) in DATA_SETS.items():
        read = recordings.residuals(FlatfileReader(data / file, reading), backbone, ())
        rows[name, "statistics"] = _rates(read.records, read.values, read.values[[]])
        rows[name, "records"] = _rates(read.records, read.values, read.values)
        rows[name, "one flatfile"] = _rates_within(read.records, read.values)
    print(pd.DataFrame(rows).T.to_string(float_format="%.2f"), flush=True)
