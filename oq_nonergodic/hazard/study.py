"""Every number of a hazard report, computed from one calculation or from weighted alternatives."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from oq_nonergodic.hazard.curve_notices import note_on_means, note_on_sampling
from oq_nonergodic.hazard.curves import Summary, summarize, uniform_hazard_spectra
from oq_nonergodic.hazard.disaggregation.splits import Disaggregation, disaggregate
from oq_nonergodic.hazard.disaggregation.steps import Steps, steps_to_the_mean
from oq_nonergodic.hazard.node_shares import node_shares
from oq_nonergodic.hazard.reliance import Reliance, reliance_of
from oq_nonergodic.hazard.reliance_notices import notes_on_reliance
from oq_nonergodic.hazard.result import Hazard, combine, has_site_terms_alone, uses_own_backbone
from oq_nonergodic.hazard.ruptures import BackboneOf
from oq_nonergodic.hazard.shares import Spread, spread_shares
from oq_nonergodic.notices import Notice
from oq_nonergodic.tables.table import FEW_SITES
from oq_nonergodic.tables.text.cautions import cautions


def summarize_alternatives(
    hazards: Sequence[Hazard],
    weights: np.ndarray,
    return_periods: Sequence[float],
    most_branches: int,
) -> tuple[Hazard, Summary]:
    """Combine calculations, and return their statistics.

    The combined curves gain the notices on those statistics, and the warnings of their tables.
    ``most_branches`` is how many a branch set of the engine can list, which decides a remedy.
    """
    noted = [one.with_notes(*note_on_means(one, return_periods)) for one in hazards]
    hazard = combine(noted, weights)
    summary = summarize(hazard, return_periods)
    notes = note_on_sampling(hazard, summary.motions, most_branches)
    if hazard.tables:
        notes += notes_on_reliance(reliance_of(hazard, disaggregate(hazard, summary.motions)))
    return hazard.with_notes(*notes, *_cautions(hazard)), summary


def _cautions(hazard: Hazard) -> list[Notice]:
    """Return the tables' warnings. One that several give comes once, with all their names."""
    names: dict[Notice, dict[str, None]] = {}
    for file in hazard.tables:
        for warning in cautions(file.table, uses_own_backbone(hazard, file.digest)):
            names.setdefault(warning, {})[file.name] = None
    return [warning.concerning(", ".join(own)) for warning, own in names.items()]


@dataclass(frozen=True)
class Study:
    """The curves and their statistics, with what explains them.

    ``spectra`` holds the uniform hazard spectra, and ``spread`` is split at the longest return
    period. ``steps`` and ``reliance`` are None for an ergodic job, and for one with many sites.
    ``reliance`` is also None where there are site terms alone, which rest on no records.
    ``node_spread`` has the shares of the weighted alternatives, in a job of such tables.
    """

    hazard: Hazard
    summary: Summary
    spectra: pd.DataFrame
    spread: Spread
    disaggregation: Disaggregation
    steps: Steps | None
    reliance: Reliance | None = None
    node_spread: Spread | None = None


def study_of(hazard: Hazard, summary: Summary, backbone_of: BackboneOf) -> Study:
    """Explain a calculation's motions. ``backbone_of`` gives what evaluates a table's backbone."""
    longest = summary.at_longest_period["mean"].to_numpy().reshape(len(hazard.sites), -1)
    spread = spread_shares(hazard, longest, backbone_of)
    disaggregation = disaggregate(hazard, summary.motions)
    has_steps = bool(hazard.tables) and len(hazard.sites) <= FEW_SITES
    steps = steps_to_the_mean(hazard, disaggregation) if has_steps else None
    has_records = has_steps and not has_site_terms_alone(hazard)
    reliance = reliance_of(hazard, disaggregation) if has_records else None
    spectra = uniform_hazard_spectra(summary.motions)
    by_node = node_shares(hazard, summary.motions["return_period"].max())
    return Study(hazard, summary, spectra, spread, disaggregation, steps, reliance, by_node)
