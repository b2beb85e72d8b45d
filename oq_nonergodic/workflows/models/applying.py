"""`update` and `predict`: applying a model to a flatfile that it was not fitted to."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from oq_nonergodic import notices
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.fitted import diagnostics
from oq_nonergodic.fitted.classes import labelled, split_by_class
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.fitted.prediction import check_places, predict_records, with_known_stations
from oq_nonergodic.fitted.storage import model_path, read_model, write_model
from oq_nonergodic.fitted.updating import changes, update_model
from oq_nonergodic.io.files import PathLike, as_list, check_output
from oq_nonergodic.io.sheets import write_csv
from oq_nonergodic.model.classes import CLASS
from oq_nonergodic.model.network import NEARBY, positions
from oq_nonergodic.model.terms import EVENT, STATION
from oq_nonergodic.python_terms import public
from oq_nonergodic.records.flatfile import Flatfile, FlatfileReader
from oq_nonergodic.records.headers.quantities import OF_GSIMS
from oq_nonergodic.records.reading import Reading
from oq_nonergodic.records.target import Target
from oq_nonergodic.residuals import by_class, recordings
from oq_nonergodic.workflows.destinations import DROPPED, beside, of_model

log = logging.getLogger(__name__)


def warn_of_nearby_stations(model: Model, records: pd.DataFrame) -> None:
    """Name the new stations that stand close to one of the model's, without taking its term."""
    known = model.network.levels(STATION)
    new = with_known_stations(model, records).drop_duplicates("station_id")
    new = new[~new["station_id"].isin(known)]
    pairs = model.network.stations_near(*positions(new, STATION))
    if len(pairs):
        names = listing(f"{new['station_id'].iloc[row]} near {known[i]}" for row, i in pairs)
        notices.warn(
            "new-station-near-known",
            f"These count as new stations, though they are within {NEARBY:g} km of the model's: "
            f"{names}. Give one the model's name if it is the same.",
        )


@public
def update(
    model: PathLike, flatfile: PathLike, output: PathLike, reading: Reading | None = None
) -> pd.DataFrame:
    """Add the recordings of new events to a model, holding its hyperparameters.

    Parameters
    ----------
    model : str or path
        A model's file, or a shipped one's name. It is not changed.
    flatfile : str or path
        The new recordings, as CSV or xlsx.
    output : str or path
        The HDF5 file of the new model.
    reading : Reading, optional
        How to read the flatfile.

    Returns
    -------
    pandas.DataFrame
        A row for each ``imt`` and ``term``, over the ``levels`` that the new records touch: the
        ``rms_shift`` and ``largest_shift`` of the posterior mean, ``where`` that is, and the mean
        ``sd_before`` and ``sd_after``. They are in ln units, and for the cells per 100 km.
        A model of several tectonic classes gives those rows for each ``tectonic_class``.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> recordings = "demo_jobs/update/synthetic_recordings.csv"
    >>> changes = nonergodic.update("france", recordings, "updated.hdf5").set_index("term")
    >>> changes.loc["station", ["sd_before", "sd_after"]].astype(float).round(2).tolist()
    [0.46, 0.28]
    """
    destination = of_model(output, [model_path(model), flatfile], [DROPPED])
    old = read_model(model)
    reader = FlatfileReader(flatfile, reading or Reading())
    recordings.leave_out_unknown(reader, old)
    names = {imt: old.find(imt) for imt in reader.measures()}
    data = by_class.residuals_for(old, reader)
    check_places(old, data.records, EVENT)
    warn_of_nearby_stations(old, data.records)
    records, values = with_known_stations(old, data.records), data.values.rename(columns=names)
    new = update_model(old, records, values)
    recordings.report_origins(data)
    sources = [*old.provenance.get("flatfiles", []), data.provenance]
    new = replace(new, provenance=old.provenance | {"flatfiles": sources})
    moved = changes(old, new, records, list(values))
    notices.give(*diagnostics.extrapolation_warnings(new), *diagnostics.lasting_warnings(new))
    notices.give(*diagnostics.sequence_warnings(new))
    with destination.drafted() as draft:
        path = draft / Path(output).name
        recordings.report_dropped(data, beside(path, DROPPED))
        write_model(new, path)
    if new.evidence.records_in_file:
        log.info("%s holds all the records themselves. Share it only as you would those.", output)
    return moved


def _rows_to_predict(reader: FlatfileReader, model: Model) -> Flatfile:
    target = recordings.like_records_of(model, Target())
    geometry = OF_GSIMS if model.structure.locates_records else ()  # it places large ruptures
    data = reader.read(model.structure.needs, with_values=False, target=target, also_named=geometry)
    return reader.with_every_quantity(data) if geometry else data


@public
def predict(
    model: PathLike | Model,
    flatfile: PathLike,
    imt: str | Sequence[str],
    output: PathLike | None = None,
    reading: Reading | None = None,
) -> pd.DataFrame:
    """Predict the adjustment for every row of a flatfile, taking each event for a new one.

    Parameters
    ----------
    model : Model, str or path
        A model, its file, or a shipped one's name.
    flatfile : str or path
        A CSV or xlsx file of events and stations. It needs no motions.
    imt : str or sequence of str
        One or more of the model's IMTs.
    output : str or path, optional
        The CSV file to write.
    reading : Reading, optional
        How to read the flatfile.

    Returns
    -------
    pandas.DataFrame
        For each row in order: its ``line``, ``event_id`` and ``station_id``, and in ln units its
        ``adjustment`` to the backbone's median, ``epistemic_sd`` and ``aleatory_sd``. A row that
        cannot be predicted keeps its place, with no numbers and the reason in ``note``. With
        several IMTs, the rows come once for each, under a first column ``imt``. A model of several
        tectonic classes adds each row's ``tectonic_class``, whose backbone is the one adjusted.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> rows = nonergodic.predict("france", "demo_jobs/update/synthetic_recordings.csv", "EAS(5)")
    >>> rows[["line", "adjustment", "epistemic_sd", "aleatory_sd"]].head(2).round(2)
       line  adjustment  epistemic_sd  aleatory_sd
    0     2        0.04          0.66         0.59
    1     3        0.08          0.66         0.59
    """
    if output:
        check_output(output, [flatfile, None if isinstance(model, Model) else model_path(model)])
    fitted = model if isinstance(model, Model) else read_model(model)
    if not (names := list(dict.fromkeys(map(fitted.find, as_list(imt))))):
        raise InputError("Give at least one --imt.")
    reader = FlatfileReader(flatfile, reading or Reading())
    data = by_class.read_for(fitted, reader, _rows_to_predict)
    warn_of_nearby_stations(fitted, data.records)
    notes = data.ledger.dropped().set_index("line")["reason"].rename("note")
    for line, reason in notes.sort_index().head(10).items():
        notices.warn("row-not-predicted", f"Line {int(line)} has no prediction: {reason}.")
    notices.give(*diagnostics.lasting_warnings(fitted))
    if unrecorded := listing(
        labelled(name, own.structure.tectonic_class)
        for own, _ in split_by_class(fitted, data.records)
        for name in names
        if not own.records_at(name)
    ):
        notices.warn(
            "imt-without-data",
            f"The model has no data at {unrecorded}: these are its prior and what it borrows.",
        )
    identifiers = data.records[["event_id", "station_id"]]
    by_imt = {
        name: identifiers.join(predict_records(fitted, data.records, name))
        .reindex(reader.sheet.lines)
        .join(notes)
        .join(data.records.filter([CLASS]))
        for name in names
    }
    rows = pd.concat(by_imt, names=["imt", "line"]).reset_index()
    if len(as_list(imt)) == 1:
        rows = rows.drop(columns="imt")
    if output:
        write_csv(output, rows)
    return rows
