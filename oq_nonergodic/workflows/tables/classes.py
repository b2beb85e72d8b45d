"""Which of a model's tectonic classes a table is for."""

import re
from collections.abc import Mapping, Sequence

from oq_nonergodic.building.request.table_request import GivenModel, TableRequest
from oq_nonergodic.engine.converting.ergodic_job import ErgodicJob
from oq_nonergodic.engine.converting.trees import Branch
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.fitted.classes import of_class
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.fitted.storage import read_model
from oq_nonergodic.records.headers.quantities import CRUSTAL, INTERFACE, SLAB, SUBDUCTION
from oq_nonergodic.residuals import by_class, recordings

#: The class that a region's name suggests. The first match holds.
_BY_NAME = {
    "interface|megathrust": INTERFACE,
    "slab": SLAB,
    "subduc|deep|intermediate|mantle|vrancea": SUBDUCTION,
    "shallow|crust|craton|continental|shield": CRUSTAL,
}


def _class_of_region(region: str, branches: Sequence[Branch]) -> str | None:
    """Go by a name that says interface or slab, and else by what the GSIMs are defined for."""
    name = re.sub(r"non\W?subduction", "", region.lower())
    named = next((one for words, one in _BY_NAME.items() if re.search(words, name)), None)
    if named in (INTERFACE, SLAB):
        return named
    declared = {recordings.class_of(one.text()) for one in branches if one.weight} - {None}
    if len(declared) != 1 or (named == SUBDUCTION and declared == {CRUSTAL}):
        return named
    return declared.pop()


def classes_by_region(study: ErgodicJob, models: Mapping[str, GivenModel]) -> dict[str, str]:
    """Return the class that each region takes of its fitted model, if that has several."""
    classes = {}
    for region, given in models.items():
        model = given if isinstance(given, Model) else read_model(given)
        if not model.backbones:
            continue
        wanted = _class_of_region(region, study.branches[region])
        if not (found := by_class.matching(model.backbones, wanted)):
            what = f"is of {wanted} events" if wanted else "is of no one tectonic class"
            raise InputError(
                f'By its name and its GSIMs, the region "{region}" {what}, and the model has terms '
                f"only for {listing(model.backbones)} ones. Leave the region as it is, or give it "
                f'a model of its own with --model "{region}=MODEL".'
            )
        classes[region] = found
    return classes


def for_request(model: Model, request: TableRequest) -> Model:
    """Return a model as it predicts for a job's region, or else for the table's backbone."""
    if not model.backbones:
        return model
    of_region = request.job.tectonic_class if request.job else ""
    return of_class(model, of_region or by_class.class_for(model, request.backbone))
