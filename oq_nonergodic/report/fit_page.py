"""The page of a fit or a validation: the data, what was dropped, the residuals and the terms."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from oq_nonergodic import imts
from oq_nonergodic.fitted import diagnostics
from oq_nonergodic.fitted.classes import labelled, split_by_class
from oq_nonergodic.fitted.frames import term_means
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.fitted.prediction import mean_adjustments
from oq_nonergodic.io.files import PathLike, write_text
from oq_nonergodic.io.provenance import describe_counts
from oq_nonergodic.model.magnitudes import LARGE
from oq_nonergodic.records.flatfile import Flatfile
from oq_nonergodic.records.usable import OUTSIDE
from oq_nonergodic.report import fit_figures, misfit_figures, style
from oq_nonergodic.report.rendering import Picture, embedded, render, spread_over

#: Residuals and terms are drawn at so many IMTs: these if there are more, or else a spread.
_MOST_IMTS, _USUAL_IMTS = 3, ("PGA", "SA(0.2)", "SA(1)")


def _pictures(caption: str, figure: Figure | None) -> list[Picture]:
    return [embedded(caption, style.png(figure))] if figure else []


def _shown_imts(model: Model) -> list[str]:
    names = sorted(filter(model.records_at, model.fits), key=imts.period)
    if all(imt in names for imt in _USUAL_IMTS):
        return list(_USUAL_IMTS)
    return [names[position] for position in spread_over(len(names), _MOST_IMTS)]


def _by_imt(model: Model, data: Flatfile) -> pd.DataFrame:
    """Return each IMT's counts, the mean and sd of its residuals, and its aleatory sds."""
    dropped = data.ledger.dropped()
    if model.structure.classes:
        dropped = dropped[dropped["line"].isin(data.records.index)]
    outside = dropped["imt"][dropped["cause"] == OUTSIDE].value_counts()
    rows = {
        imt: {
            "records": model.records_at(imt),
            "events": len(model.events_at(imt)),
            "outside": outside.get(imt, 0),
            "mean": data.values[imt].mean(),
            "ergodic": data.values[imt].std(),
            "tau": model.fits[imt].tau,
            "phi": model.fits[imt].phi,
            "sigma": np.hypot(model.fits[imt].tau, model.fits[imt].phi),
            "large": np.hypot(*model.fits[imt].tau_and_phi(np.array(LARGE))),
        }
        for imt in sorted(model.fits, key=lambda imt: (imts.family(imt), imts.number(imt)))
    }
    by_imt = pd.DataFrame.from_dict(rows, orient="index")
    return by_imt if model.structure.tapers else by_imt.drop(columns="large")


def _imt_rows(by_imt: pd.DataFrame, tectonic_class: str) -> list[list[str]]:
    return [
        [labelled(imt, tectonic_class), *(f"{count:,.0f}" for count in row[:3]), f"{row[3]:+.3f}"]
        + [f"{sd:.3f}" for sd in row[4:]]
        for imt, *row in by_imt.itertuples()
    ]


def _imt_section(model: Model, data: Flatfile, imt: str) -> dict[str, Any]:
    before = data.values[imt].dropna()
    records = data.records.loc[before.index].assign(imt=imt)
    after = before - mean_adjustments(model, records, [imt])[0]
    stages = [
        records.assign(model="before", error=before),
        records.assign(model="after", error=after),
    ]
    residuals = misfit_figures.residuals(pd.concat(stages), "Residual (ln units)")
    maps = fit_figures.term_maps(model.structure, term_means(model, imt), data.records)
    name = labelled(imt, model.structure.tectonic_class)
    return {
        "imt": imt,
        "residuals": _pictures(f"{name}: residuals before and after the adjustment.", residuals),
        "terms": _pictures(f"{name}: the terms' posterior means. Red is positive.", maps),
    }


def _of_class(model: Model, data: Flatfile) -> dict[str, list[Any]]:
    """Return the parts of the page that a model of several tectonic classes has for each."""
    name, by_imt = model.structure.tectonic_class, _by_imt(model, data)
    by_imt = by_imt[by_imt["records"] > 0] if name else by_imt
    caption = f"{labelled('Records and sds across the spectrum', name)}."
    return {
        "imt_rows": _imt_rows(by_imt, name),
        "spectrum": _pictures(caption, fit_figures.by_period(by_imt)),
        "sections": [_imt_section(model, data, imt) for imt in _shown_imts(model)],
    }


def write_fit_page(
    path: PathLike, model: Model, data: Flatfile, validation: Mapping[str, Any] | None = None
) -> None:
    """Write the page of a model and the records that it was fitted to."""
    source = data.provenance
    parts = [
        _of_class(own, data.with_values(data.values.iloc[rows]))
        for own, rows in split_by_class(model, data.records)
    ]
    page = render(
        "fit.html",
        model=model,
        source=source,
        events=data.records["event_id"].nunique(),
        stations=data.records["station_id"].nunique(),
        fit_warnings=diagnostics.warnings(model),
        origins={name: describe_counts(counts, "\n") for name, counts in source["origins"].items()},
        data_pictures=[
            *_pictures("Events, stations and rays.", fit_figures.network(data.records)),
            *_pictures("Magnitudes, distances and sites.", fit_figures.coverage(data.records)),
        ],
        **{name: [item for part in parts for item in part[name]] for name in parts[0]},
        validation=validation,
    )
    write_text(path, page)
