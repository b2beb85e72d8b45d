"""The ruptures of a job's regions, with the predictions of a few of each region's backbones."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from oq_nonergodic.engine.converting.ergodic_job import ErgodicJob
from oq_nonergodic.engine.converting.sampling.ruptures import RegionSampler, context_maker
from oq_nonergodic.engine.converting.sampling.sources import typical_sources
from oq_nonergodic.engine.converting.trees import ANY_REGION, Branch
from oq_nonergodic.engine.gsim.backbone import engine_imts
from oq_nonergodic.engine.gsim.cache import NamedBackbone, named_backbone
from oq_nonergodic.engine.gsim.evaluation import predict
from oq_nonergodic.engine.jobs.sites import sites_for
from oq_nonergodic.hazard.calibration.importance import thinned
from oq_nonergodic.hazard.distribution import Prediction

_MOST_BACKBONES = 4


class SampledBackbone(NamedTuple):
    """A ``branch`` of the job's tree, its backbone's ``text``, and the ``weight`` it stands for."""

    branch: Branch
    text: str
    weight: float
    prediction: Prediction


@dataclass(frozen=True)
class RegionSample:
    """A region's ``contexts``, as `RegionSampler` gives them, and some of its ``backbones``."""

    contexts: np.recarray
    backbones: list[SampledBackbone]


def _typical_backbones(branches: Sequence[Branch]) -> Iterator[tuple[Branch, NamedBackbone, float]]:
    """Yield a few of the default tree's. Of GSIMs that the engine averages, the first stands in."""
    weights = np.array([0.0 if branch.label else branch.weight for branch in branches])
    for position, factor in zip(*thinned(weights, _MOST_BACKBONES), strict=True):
        branch = branches[position]
        backbone = named_backbone({branch.name: branch.located_arguments})
        yield branch, (*backbone.members(), backbone)[0], weights[position] * factor


def predicted(backbone: NamedBackbone, contexts: np.recarray, imts: Sequence[str]) -> Prediction:
    """Evaluate a backbone on contexts of several magnitudes."""
    by_magnitude = pd.Series(contexts.mag).groupby(contexts.mag).indices
    return predict(backbone, contexts, engine_imts(imts), list(by_magnitude.values()))


def sample_job(study: ErgodicJob, needs: Mapping[str, set[str]]) -> list[RegionSample]:
    """Sample the regions whose tables have some ``needs``, if their ruptures reach any site."""
    sources, samples = typical_sources(study.oq), []
    for region, own in sources.by_region.items():
        if (name := region if region in study.branches else ANY_REGION) not in needs:
            continue
        backbones = list(_typical_backbones(study.branches[name]))
        maker = context_maker(study.oq, region, [one.gsim for _, one, _ in backbones], needs[name])
        sites = sites_for(study.oq, maker.REQUIRES_SITES_PARAMETERS)
        if (contexts := RegionSampler(maker, sites, sources.sections).sample(own)) is not None:
            evaluated = [
                SampledBackbone(branch, one.text, weight, predicted(one, contexts, study.imts))
                for branch, one, weight in backbones
            ]
            samples.append(RegionSample(contexts, evaluated))
    return samples
