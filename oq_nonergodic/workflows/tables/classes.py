"""Which of a model's tectonic classes a table is for."""

import re
from collections.abc import Sequence

from oq_nonergodic.building.request.table_request import GivenModel, TableRequest
from oq_nonergodic.engine.converting.ergodic_job import ErgodicJob
from oq_nonergodic.engine.converting.trees import Branch
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.fitted.classes import of_class
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.fitted.storage import read_model
from oq_nonergodic.model.classes import CLASS
from oq_nonergodic.records.headers.quantities import CRUSTAL, INTERFACE, SLAB, SUBDUCTION
from oq_nonergodic.residuals import by_class, recordings
from oq_nonergodic.tables.origin import ModelOrigin
from oq_nonergodic.tables.table import Table
from oq_nonergodic.workflows.tables.regions import is_fitted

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


def class_for_region(study: ErgodicJob, region: str, given: GivenModel) -> str:
    """Return the class that a region takes of its model, or "" unless that has several."""
    if not is_fitted(given):
        return ""
    model = given if isinstance(given, Model) else read_model(given)
    if not model.backbones:
        return ""
    wanted = _class_of_region(region, study.branches[region])
    if found := by_class.matching(model.backbones, wanted):
        return found
    what = f"is of {wanted} events" if wanted else "is of no one tectonic class"
    raise InputError(
        f'By its name and its GSIMs, the region "{region}" {what}, and the model has terms only '
        f"for {listing(model.backbones)} ones. Leave the region as it is, or give it a model of "
        f'its own with --model "{region}=MODEL".'
    )


def for_request(model: Model, request: TableRequest) -> Model:
    """Return a model as it predicts for a job's region, or else for the table's backbone."""
    if not model.backbones:
        return model
    of_region = request.job.tectonic_class if request.job else ""
    return of_class(model, of_region or by_class.class_for(model, request.backbone))


def describe_class(table: Table) -> str:
    """Return a clause that names a table's class, or "" unless its model has several."""
    model = table.origin.model if isinstance(table.origin, ModelOrigin) else None
    name = model.flatfiles[0].get(CLASS) if model and model.flatfiles else None
    return f", for {name} events" if name else ""
