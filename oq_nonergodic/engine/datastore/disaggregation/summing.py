"""# TEMPORARY"""

from typing import Any, NamedTuple

import numpy as np

from oq_nonergodic.engine.datastore.disaggregation.disaggregator import _Evaluator
from oq_nonergodic.hazard.disaggregation.summing import SiteSums


class Settings(NamedTuple):
    imts: Any
    ln_levels: np.ndarray
    truncation: float
    to_geometric_mean: bool


class Sums(SiteSums):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings.ln_levels, settings.truncation)
        self.settings = settings

    def add_region(self, region: Any, sample: Any) -> None:
        if len(rows := np.flatnonzero(np.isin(sample.source_set, region.source_sets))):
            job = self.settings.imts, self.settings.to_geometric_mean
            _Evaluator(sample.take(rows), *job).add_to(self, region)
