"""The marginal branch in a simulation: each event takes one realization of the table.

For hazard curves, that branch adds the epistemic variance to phi. The engine draws phi anew at
each site, but the source and regional terms are common to the sites of one earthquake. Drawing a
realization for each event keeps them so, across sites and IMTs. The events then have the
distribution of those of all the realizations together.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from oq_nonergodic.engine.gsim import event_draws
from oq_nonergodic.engine.gsim.nesting import ours_in
from oq_nonergodic.tables.table import MARGINAL, Table

#: Sets our random numbers apart from the engine's, which start from the same rupture's seed.
_STREAM = 1
#: The engine simulates the median at this truncation level or below.
_NO_VARIABILITY = 1e-9


def _deal(
    computer: Any, gsim: Any, tables: list[Table], events: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Deal the realizations evenly among a rupture's events on one branch.

    For each one that is dealt, returns the positions of its events, and its mean, sigma, tau and
    phi with axes (4, IMT, site).
    """
    generator = np.random.default_rng([int(computer.seed), _STREAM, int(events[0])])
    uniforms = (generator.permutation(len(events)) + generator.random()) / len(events)
    realizations = np.column_stack([event_draws.chosen(table, uniforms) for table in tables])
    _, first, group = np.unique(realizations, axis=0, return_index=True, return_inverse=True)
    dealt = []
    for number, uniform in enumerate(uniforms[first]):
        with event_draws.drawn(uniform):
            moments = computer.cmaker.get_4MN([computer.ctx], gsim)
        dealt.append((np.flatnonzero(group == number), moments))
    return dealt


def _gives_medians(computer: Any) -> bool:
    level = computer.cmaker.truncation_level
    within_and_between = (getattr(computer, name, level) for name in ("tlw", "tlb"))  # engine 3.26
    return max(within_and_between) <= _NO_VARIABILITY


def compute_fields(
    stock: Callable[..., Any],
    computer: Any,
    moments: Any,
    row: int,
    imt: Any,
    gsim: Any,
    within: Any,
    events: np.ndarray,
    *others: Any,
) -> Any:
    """Simulate one IMT's fields, with axes (site, event), with a realization for each event."""
    tables = [ours.table_file.table for ours in ours_in(gsim) if ours.realization == MARGINAL]
    # Conditioned fields, for which this branch is refused, come without within-event draws.
    if not tables or within is None or _gives_medians(computer):
        return stock(computer, moments, row, imt, gsim, within, events, *others)
    if row == 0:  # all the IMTs of an event take the same realization
        computer.dealt = _deal(computer, gsim, tables, events)
    if computer.cmaker.oq.mea_tau_phi:  # that output has one row for a branch
        stock(computer, moments, row, imt, gsim, within, events, *others)
    recorded, fields = len(computer.mea_tau_phi), np.empty(within.shape)
    for own, own_moments in computer.dealt:
        at_imt = own_moments[:, row].astype(moments[0].dtype)  # single precision in engine 3.26
        arguments = at_imt, row, imt, gsim, within[:, own], events[own]
        fields[:, own] = stock(computer, *arguments, *others)
    del computer.mea_tau_phi[recorded:]
    return fields
