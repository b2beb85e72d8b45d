"""From records to their design matrix and sufficient statistics."""

import numpy as np
import pandas as pd
from scipy import sparse

from oq_nonergodic.inference.linear_system import check_size
from oq_nonergodic.inference.statistics import SufficientStatistics
from oq_nonergodic.model import covariates, magnitudes
from oq_nonergodic.model.network import (
    Network,
    block_columns,
    design,
    scale_rows,
    with_places,
)
from oq_nonergodic.model.terms import EVENT, PHI, TAU, Hyperparameters, Structure


def design_matrix(
    structure: Structure, network: Network, records: pd.DataFrame
) -> tuple[Network, sparse.csr_array]:
    """Extend a network by records, and return their whole design matrix on it."""
    check_size(structure, with_places(network, records))
    network, blocks = design(structure, network, records, move=True)
    check_size(structure, network)
    return network, sparse.csr_array(sparse.hstack(list(blocks.values())))


def summarize(
    structure: Structure, network: Network, records: pd.DataFrame, residuals: pd.DataFrame
) -> tuple[Network, dict[str, SufficientStatistics]]:
    """Extend a network by records, and return the statistics of each IMT's residuals on it."""
    network, matrix = design_matrix(structure, network, records)
    events = network.levels(EVENT).get_indexer(records["event_id"])
    return network, {
        imt: SufficientStatistics.of(matrix, residuals[imt].to_numpy(), events) for imt in residuals
    }


def tapered_statistics(
    structure: Structure,
    network: Network,
    matrix: sparse.csr_array,
    records: pd.DataFrame,
    residuals: np.ndarray,
    values: Hyperparameters,
) -> SufficientStatistics:
    """Return the sufficient statistics of records whose tau and phi may depend on magnitude.

    The solver takes one tau and one phi. So the between-event term's columns are multiplied by
    tau(M) / tau(4), and each record's row and residual are divided by phi(M) / phi(4). The
    statistics then hold only for these hyperparameters' ``values``.
    """
    events = network.levels(EVENT).get_indexer(records["event_id"])
    if structure.tapers_phi:
        mag, by_column = network.places[EVENT]["size"].to_numpy(), np.ones(matrix.shape[1])
        if columns := block_columns(structure, network).get((EVENT, covariates.TAU_TAPER)):
            by_column[columns] = magnitudes.taper_at(TAU, values, mag)
        by_row = 1 / magnitudes.taper_at(PHI, values, mag[events])
        matrix = scale_rows(sparse.csr_array(matrix @ sparse.diags(by_column)), by_row)
        residuals = by_row * residuals
    return SufficientStatistics.of(matrix, residuals, events)
