"""Which models each tectonic region of a job takes."""

import math
import os
from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import NamedTuple

from oq_nonergodic import notices
from oq_nonergodic.building.request.options import TableOptions
from oq_nonergodic.building.request.table_request import GivenModel
from oq_nonergodic.engine.converting.ergodic_job import ErgodicJob
from oq_nonergodic.engine.converting.regions import named, shallow_crustal
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.fitted.storage import model_path
from oq_nonergodic.tables.origin import NULL, SITE

#: One model, or several alternatives as pairs of a model and its weight.
GivenAlternatives = GivenModel | Sequence[tuple[GivenModel, float]]
#: Those of every region that they suit, or those of each named region and under "*" of the rest.
GivenModels = GivenAlternatives | Mapping[str, GivenAlternatives]
#: By how much rounded weights, such as three of 0.333, may miss a sum of 1.
_ROUNDING = 2e-3


class Weighted(NamedTuple):
    """One of a region's models, and its weight among them."""

    model: GivenModel
    weight: float = 1.0


#: The models of each region that is converted.
RegionModels = dict[str, tuple[Weighted, ...]]


def is_null(model: GivenModel) -> bool:
    return isinstance(model, str) and model.lower() == NULL


def is_site(model: GivenModel) -> bool:
    return isinstance(model, str) and model.lower() == SITE


def is_fitted(model: GivenModel) -> bool:
    return not (is_null(model) or is_site(model))


def identity(model: GivenModel) -> Hashable:
    """Return what two spellings of one model have in common."""
    if isinstance(model, Model):
        return id(model)
    return Path(model_path(model)).resolve() if is_fitted(model) else str(model).lower()


def weighted(given: GivenAlternatives) -> tuple[Weighted, ...]:
    """Check one region's models, and return them with weights that add up to exactly 1."""
    if isinstance(given, str | os.PathLike | Model):
        return (Weighted(given),)
    if not given or not all(isinstance(x, tuple | list) and len(x) == 2 for x in given):
        raise InputError("Give several models of one region as pairs of a model and its weight.")
    models, weights = zip(*given, strict=True)
    are_positive = all(isinstance(weight, Real) and float(weight) > 0 for weight in weights)
    if not (are_positive and abs(math.fsum(weights) - 1) <= _ROUNDING):
        raise InputError(
            f"The models of one region have the weights {listing(weights)}. Give positive "
            "weights that add up to 1."
        )
    if len(set(map(identity, models))) < len(models):
        raise InputError(
            "One region has the same model twice. Give it once, with its whole weight."
        )
    if len(models) > 1 and any(map(is_null, models)):
        raise InputError(
            "The null model cannot be one of several. For an alternative with the ergodic mean "
            "hazard, give --model site."
        )
    return tuple(Weighted(model, weight / math.fsum(weights)) for model, weight in given)


def every_model(given: GivenModels) -> list[GivenModel]:
    """Return all the models that were given, for any region."""
    by_region = given.values() if isinstance(given, Mapping) else [given]
    return [one.model for alternatives in by_region for one in weighted(alternatives)]


def model_files(given: GivenModels) -> list[Path]:
    """Return the files of all the models that have one."""
    models = (one for one in every_model(given) if not isinstance(one, Model))
    return [Path(model_path(one)) for one in models if is_fitted(one)]


def adjusted_regions(models: RegionModels) -> list[str]:
    """Return the regions whose hazard changes."""
    return [region for region, own in models.items() if not is_null(own[0].model)]


def fitted_regions(models: RegionModels) -> list[str]:
    """Return the regions whose medians depend on where a rupture lies."""
    return [region for region, own in models.items() if any(is_fitted(x.model) for x in own)]


def models_by_region(
    study: ErgodicJob, given: GivenModels, regions: Sequence[str], options: TableOptions
) -> RegionModels:
    """Return the models of the regions to convert, in the job's order.

    The user's own site terms belong to the site, whatever the earthquake. So beside a fitted model,
    the regions that were given none take the model of the site alone.
    """
    models = _as_given(study, given, regions)
    if options.has_own_site_terms and fitted_regions(models):
        models = {name: models.get(name, weighted(SITE)) for name in study.branches}
    adjusted = adjusted_regions(models)
    others = [region for region in study.branches if region not in adjusted]
    if options.has_own_site_terms and others:
        notices.warn(
            "site-terms-not-applied",
            f"Your site terms do not apply in {listing(others)}, which keeps its backbones' site "
            "response.",
        )
    return models


def _as_given(study: ErgodicJob, models: GivenModels, regions: Sequence[str]) -> RegionModels:
    by_name = models if isinstance(models, Mapping) else {"*": models}
    given = {name: weighted(alternatives) for name, alternatives in by_name.items()}
    default, found = given.pop("*", ()), {}
    if regions and not default:
        raise InputError("--trt needs a --model without a region, to use there.")
    is_for_all = not any(is_fitted(one.model) for one in default)
    if default:
        suited = named(study, regions) or (study.branches if is_for_all else shallow_crustal(study))
        found = dict.fromkeys(suited, default)
    own = dict(zip(named(study, list(given)), given.values(), strict=True))
    if len(own) < len(given):
        raise InputError("--model names a region twice, in two spellings. Give each region once.")
    is_default_used = any(name in study.branches and name not in own for name in found)
    if own and not (is_default_used or is_for_all):
        raise InputError(
            "The --model without a region does nothing here: no region that it is for is left "
            "without a model of its own. Name its regions with --trt, or drop it."
        )
    found |= own
    if not (found := {name: found[name] for name in study.branches if name in found}):
        names = listing((f'"{name}"' for name in study.branches), 30)
        raise InputError(
            f"No region with sources is shallow crustal, or was named. Name those that the model "
            f"is for with --trt, from {names}."
        )
    return found
