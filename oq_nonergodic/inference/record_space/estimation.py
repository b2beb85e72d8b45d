"""The search for hyperparameters in the space of the records."""

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.inference.estimation import Estimate, estimate
from oq_nonergodic.inference.record_space.design import RecordDesign
from oq_nonergodic.inference.record_space.likelihood import RecordLikelihood, event_blocks
from oq_nonergodic.inference.sigma_prior import published_sigma
from oq_nonergodic.model.terms import Hyperparameters, Structure

#: Up to so many records are one block, so that the likelihood is exact.
EXACT_UP_TO = 6_500
#: The size of the blocks of a larger network, and of those that bring a search near its end.
_BLOCK, _ROUGH_BLOCK = 4_200, 1_250
#: A search ends when a Newton step would gain less than this in the log posterior. The estimates
#: are then within sqrt(2 gain) standard errors of the mode. Blocks take the larger tolerance.
_TOLERANCE, _ROUGH_TOLERANCE = 0.1, 1.0


def _block_size_and_tolerance(design: RecordDesign) -> tuple[int, float]:
    """Return the most records in a block, and the tolerance, for the final search."""
    return (len(design), _TOLERANCE) if len(design) <= EXACT_UP_TO else (_BLOCK, _ROUGH_TOLERANCE)


def estimation_blocks(design: RecordDesign) -> list[np.ndarray]:
    """Return the rows of each block that is taken as independent of the others, in estimating."""
    block_size, _ = _block_size_and_tolerance(design)
    return event_blocks(design, block_size)


def estimate_from_records(
    structure: Structure,
    design: RecordDesign,
    residuals: np.ndarray,
    start: Hyperparameters,
    imt: str,
) -> Estimate:
    """Return the hyperparameters' posterior mode at an IMT."""
    frequency = imts.frequency(imt)
    sigma = published_sigma(imt) if structure.locates_records else None

    def search(start: Hyperparameters, block_size: int, tolerance: float) -> Estimate:
        likelihood = RecordLikelihood(structure, design, residuals, block_size)
        return estimate(likelihood, start, tolerance=tolerance, frequency=frequency, sigma=sigma)

    if len(design) > 2 * _ROUGH_BLOCK:
        start = search(start, _ROUGH_BLOCK, _ROUGH_TOLERANCE).values
    return search(start, *_block_size_and_tolerance(design))
