"""Reading the records on which `validate` scores an existing model."""

import pandas as pd

from oq_nonergodic import notices
from oq_nonergodic.errors import InputError, counted, listing
from oq_nonergodic.fitted import diagnostics
from oq_nonergodic.fitted.cross_validation.known_events import held_events
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.fitted.prediction import check_places
from oq_nonergodic.io.files import PathLike
from oq_nonergodic.model.terms import EVENT
from oq_nonergodic.records.flatfile import Flatfile, FlatfileReader
from oq_nonergodic.records.reading import Reading
from oq_nonergodic.residuals import by_class, recordings
from oq_nonergodic.workflows.models.applying import warn_of_nearby_stations


def _in_words(backbone: by_class.GivenBackbone) -> str:
    classes, first = by_class.parsed(backbone)
    each = ", ".join(map("=".join, sorted(classes.items())))
    return " ".join((each if len(classes) > 1 else first).split())


def check_backbone(model: Model, backbone: by_class.GivenBackbone | None) -> None:
    """Refuse a backbone other than the model's own."""
    own = _in_words(model.backbones or model.backbone)
    if backbone is not None and _in_words(backbone) not in (own, _in_words(model.backbone)):
        raise InputError(f"The model is scored against its own backbone, {own}. Drop --backbone.")


def read_for_model(model: Model, flatfile: PathLike, reading: Reading) -> Flatfile:
    """Read a flatfile as `update` does, with the IMTs under the model's names."""
    reader = FlatfileReader(flatfile, reading)
    recordings.leave_out_unknown(reader, model)
    names = {imt: model.find(imt) for imt in reader.measures()}
    data = by_class.residuals_for(model, reader, names_held_events=False)
    check_places(model, data.records, EVENT)
    warn_of_nearby_stations(model, data.records)
    notices.give(*diagnostics.lasting_warnings(model))
    return data.with_values(data.values.rename(columns=names))


def without_held_events(model: Model, data: Flatfile) -> Flatfile:
    """Drop the earthquakes that the model holds at any IMT, under any name."""
    events, held = data.records["event_id"], held_events(model, data.records, data.values).dropna()
    if len(held) == len(events):
        raise InputError(
            f"The model already holds every earthquake of {data.ledger.path}, so none can test it. "
            "Give records of other earthquakes, or drop --model to fit and score in folds."
        )
    cause = "the model already holds the earthquake"
    data.ledger.drop(held.index, cause, [f"{cause}, as {name}" for name in held])
    pairs = pd.DataFrame({"ours": events[held.index], "theirs": held}).drop_duplicates()
    if renamed := [f"{a} as {b}" for a, b in pairs.to_numpy() if a != b]:
        data.ledger.warn(
            "earthquake-already-in-model",
            f"Not scored, since the model seems to hold {counted(len(renamed), 'earthquake')} "
            f"under another name: {listing(renamed, 25)}.",
        )
    return data.with_values(data.values.drop(held.index).dropna(axis=1, how="all"))
