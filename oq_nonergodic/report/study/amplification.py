"""The figure of a site's own amplification, for each of its profiles."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from oq_nonergodic import imts
from oq_nonergodic.hazard.result import Hazard, imts_in, paths_of
from oq_nonergodic.report import style
from oq_nonergodic.report.rendering import Picture, picture, spread_over
from oq_nonergodic.tables.sites import SAME_SITE
from oq_nonergodic.tables.table import Table
from oq_nonergodic.tables.text.site_terms import profiles_of

_MOST_IMTS, _POINTS = 6, 200


def _draw(axes: Axes, table: Table, site: int, imt: str, levels: np.ndarray) -> None:
    terms, node = table.site_terms, profiles_of(table)
    assert terms is not None
    rock = np.geomspace(levels[levels > 0].min(), levels.max(), _POINTS)
    for profile, (name, weight) in enumerate(zip(node.branches, node.weights, strict=True)):
        at = profile, table.find(imt), terms.curve_of_site[site]
        mean, sd = (
            np.interp(np.log(rock), terms.ln_levels[at], own[at]) for own in (terms.mean, terms.sd)
        )
        colour = style.PALETTE[profile % len(style.PALETTE)]
        line = ("-", "--", ":")[profile // len(style.PALETTE) % 3]
        # Matplotlib reads dollar signs as a formula, and hides a label that begins with _.
        label = f" {name} ({weight:.3g})".replace("$", r"\$")
        axes.plot(rock, np.exp(mean), line, color=colour, label=label)
        axes.fill_between(rock, *np.exp([mean - sd, mean + sd]), color=colour, alpha=0.15, lw=0)
    axes.axhline(1, color="0.3", linewidth=0.8)
    axes.set(xlabel=imts.with_unit(imt, " on rock"), ylabel="Soil / rock")
    style.log_axes(axes, rock)
    style.plain_ticks(axes.yaxis)


def amplification_figure(hazard: Hazard, table: Table, site: int) -> Figure:
    """Draw the amplification at one of a table's sites, over the job's levels."""
    held = list(imts_in(table, hazard.imts))
    shown = [held[position] for position in spread_over(len(held), _MOST_IMTS)]
    figure, panels = style.panels(len(shown), size=(4.2, 3.2))
    for axes, imt in zip(panels, shown, strict=True):
        _draw(axes, table, site, imt, hazard.levels[hazard.imts.index(imt)])
    if len(profiles_of(table)) > 1:
        panels[0].legend(fontsize=8, title="Profile (weight)", title_fontsize=8)
    return figure


def amplification_pictures(folder: Path, hazard: Hazard, site: int) -> list[Picture]:
    """Draw the level-dependent terms of the first table that has any for a site."""
    row = hazard.sites.iloc[[site]]
    for file in (hazard.tables[one] for one in np.flatnonzero(paths_of(hazard).reads[site])):
        if not ((table := file.table).is_nonlinear and imts_in(table, hazard.imts)):
            continue
        (distance,), (own,) = table.sites.closest(row["lon"], row["lat"], row["vs30"])
        if distance <= SAME_SITE:
            caption = (
                f"The median amplification in {file.name}, against the motion on rock. The bands "
                "are one epistemic sd to each side."
            )
            figure = amplification_figure(hazard, table, int(own))
            return picture(folder, f"amplification_site{site}", caption, figure)
    return []
