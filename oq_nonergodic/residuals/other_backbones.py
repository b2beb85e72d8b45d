"""The residuals of a model's own records against backbones other than the fitted one."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from oq_nonergodic import notices
from oq_nonergodic.engine.gsim import backbone as backbones
from oq_nonergodic.engine.gsim import definitions
from oq_nonergodic.errors import InputError, counted, listing
from oq_nonergodic.records.headers.components import VERTICAL, word
from oq_nonergodic.records.headers.quantities import (
    BASIN_DEPTHS,
    CRUSTAL,
    FROM_VS30,
    OF_GSIMS,
    SUBDUCTION,
    public_name,
)
from oq_nonergodic.records.target import Target
from oq_nonergodic.residuals import component_ratios, estimates
from oq_nonergodic.residuals.recordings import check_backbone_files, stated_in, target_of
from oq_nonergodic.tables.gsim_texts import on_one_line, same_gsim

_SAME_TERMS = "give --same-terms to apply the fitted backbone's terms unchanged"
_FIT_AGAINST_IT = "Fit a model against this backbone"
_IN_RANGE = "Fit again from the records in its range, with --where"


class _Obstacle(Exception):
    """Why residuals against a backbone cannot be computed, with a remedy beside --same-terms."""

    def __init__(self, reason: str, remedy: str = _FIT_AGAINST_IT) -> None:
        super().__init__(f"{reason.rstrip('.')}. {remedy}, or {_SAME_TERMS}.")


def _check_complete(records: pd.DataFrame, who: str) -> None:
    lacking = records.isna().sum().loc[lambda counts: counts > 0]
    if unkept := [name for name in lacking.index if name not in OF_GSIMS]:
        raise _Obstacle(f"{who} reads {listing(unkept)}, which a model does not keep")
    if len(lacking):
        names = listing(f"{public_name(name)} ({count:,})" for name, count in lacking.items())
        raise _Obstacle(
            f"{who} reads what some of the {counted(len(records), 'record')} lack: {names}",
            "Fit again from a flatfile that has it",
        )


def _ln_medians(gsim: Any, records: pd.DataFrame, wanted: pd.DataFrame, who: str) -> pd.DataFrame:
    """Return ln medians by record and IMT, which must be finite wherever one is ``wanted``."""
    names = list(wanted)
    try:
        with np.errstate(all="ignore"):
            medians = backbones.ln_medians(gsim, records, names).T
    except InputError:
        lacking = definitions.unpredicted(gsim, names) or names
        raise _Obstacle(
            f"{who} does not predict {listing(lacking)}", "Leave out the IMTs that need that"
        ) from None
    except Exception as error:  # a GSIM may raise anything outside its range
        raise _Obstacle(f"{who} fails on the records ({error!r})", _IN_RANGE) from None
    if (bad := ~np.isfinite(medians) & wanted.to_numpy()).any():
        row, column = np.argwhere(bad)[0]
        mag, rrup, vs30 = records.iloc[row][["mag", "rrup", "vs30"]]
        raise _Obstacle(
            f"{who} has no finite median for {counted(bad.any(axis=1).sum(), 'record')}, as of "
            f"{names[column]} at M {mag:g}, Rrup {rrup:g} km and Vs30 {vs30:g} m/s",
            _IN_RANGE,
        )
    return pd.DataFrame(medians, records.index, names)


class BackboneResiduals:
    """A model's records with their ln residuals, which it gives against any backbone.

    ``records`` are as `recordings.residuals` gave them with ``every_quantity``, in the order of
    the "flatfiles" in the model's ``provenance``. ``residuals`` has the same rows and a column for
    each IMT, with NaN for missing. The fitted backbone is evaluated once, when first needed.
    """

    def __init__(
        self,
        records: pd.DataFrame,
        residuals: pd.DataFrame,
        fitted_backbone: str,
        provenance: Mapping[str, Any],
    ) -> None:
        if len(records) != len(residuals):
            raise ValueError("The records and their residuals must have the same rows.")
        self._records, self._residuals = records.reset_index(drop=True), residuals
        self._known = residuals.notna().reset_index(drop=True)
        self._fitted_text, self._flatfiles = fitted_backbone, provenance.get("flatfiles", [])
        self._provenance = provenance
        self._fitted_name = f"the fitted backbone {on_one_line(fitted_backbone)}"
        self._fitted_medians: dict[str, pd.Series] = {}
        self._warnings: set[str] = set()

    def against(
        self,
        backbone: str,
        names: Sequence[str] | None = None,
        files: Mapping[str, bytes] | None = None,
    ) -> pd.DataFrame:
        """Return the residuals against a backbone, at the IMTs in ``names`` or else at all.

        r' = r + ln median(fitted) - ln median(backbone) + ln c, where c is the median ratio of the
        backbone's horizontal component to that of the residuals. ``files`` holds the contents of
        the files that the backbone names; without it they are read.
        """
        residuals = self._residuals[list(self._residuals if names is None else names)]
        if same_gsim(backbone, self._fitted_text) or not residuals.notna().any(axis=None):
            return residuals.copy()
        gsim = backbones.instantiate(backbone, files)
        try:
            return residuals + self._change(gsim, backbones.name_of(backbone), list(residuals))
        except _Obstacle as obstacle:
            raise InputError(
                f"Cannot work out the model's residuals against {on_one_line(backbone)}: {obstacle}"
            ) from None

    def _change(self, gsim: Any, label: str, names: list[str]) -> np.ndarray:
        """Return r' - r, with axes (record, IMT)."""
        target = target_of(gsim)
        self._check_kind(target)
        fitted, wanted = self._of_fitted(names), self._wanted(names)
        records, notes = self._inputs(gsim, wanted, "it", is_fitted=False)
        medians = _ln_medians(gsim, records, wanted, "it")
        factors = self._ln_factors(target, label, names)
        self._warn_of_estimates(label, notes + self._point_sources(gsim))
        return (fitted - medians).reindex(index=self._records.index)[names].to_numpy() + factors

    def _wanted(self, names: list[str]) -> pd.DataFrame:
        """Return where there are residuals at some IMTs, for the records that have any."""
        return self._known.loc[self._known[names].any(axis=1), names]

    @cached_property
    def _fitted(self) -> Any:
        check_backbone_files(self._fitted_text, self._provenance)
        try:
            return backbones.instantiate(self._fitted_text)
        except InputError as error:
            cause = str(error).rstrip(".")
            if isinstance(error, backbones.UnknownGsimError):
                cause = error.fault  # without its remedy, --backbone, which would not help here
            raise _Obstacle(
                f"that takes the medians of {self._fitted_name} ({cause})",
                "Fit again from a flatfile of amplitudes",
            ) from None

    def _of_fitted(self, names: list[str]) -> pd.DataFrame:
        """Return the fitted backbone's ln medians, by record and IMT."""
        if new := [imt for imt in names if imt not in self._fitted_medians]:
            wanted, who = self._wanted(new), self._fitted_name
            records, notes = self._inputs(self._fitted, wanted, who, is_fitted=True)
            self._fitted_medians.update(_ln_medians(self._fitted, records, wanted, who).items())
            self._warn_of_estimates(who, notes)
        return pd.DataFrame({imt: self._fitted_medians[imt] for imt in names})

    @cached_property
    def _classes(self) -> set[str]:
        """The records' tectonic classes: those stated, or else the fitted backbone's, if any."""
        fitted = target_of(self._fitted).tectonic_class
        return stated_in(self._provenance, "tectonic_classes") or ({fitted} if fitted else set())

    def _check_kind(self, target: Target) -> None:
        """Refuse a backbone for other motions or other earthquakes than the records."""
        components = stated_in(self._provenance, "components") or {
            target_of(self._fitted).component or ""
        }
        if (target.component == VERTICAL) != (VERTICAL in components):
            kinds = ["vertical", "horizontal"][:: 1 if target.component == VERTICAL else -1]
            raise _Obstacle(f"it predicts {kinds[0]} motions, and the records are {kinds[1]}")
        wanted = target.tectonic_class
        alike = {wanted} if wanted == CRUSTAL else {wanted, SUBDUCTION}
        if wanted and self._classes - alike:
            raise _Obstacle(
                f"it is for {wanted} events, and the records are {listing(sorted(self._classes))}",
                f"Fit a model to {wanted} records",
            )

    def _inputs(
        self, gsim: Any, wanted: pd.DataFrame, who: str, is_fitted: bool
    ) -> tuple[pd.DataFrame, list[str]]:
        """Return all that a GSIM reads of some records, and a note on each quantity estimated.

        A basin depth of `FROM_VS30` tells a GSIM to use its own relation to Vs30. The fitted
        backbone gets that value again, so that its medians are those of the fit. Another GSIM may
        not understand it, and gets `_basin_depth` instead.
        """
        needs = sorted({*backbones.requirements(gsim), "mag", "rrup", "vs30"})
        records = self._records.loc[wanted.index]
        given = records.reindex(columns=needs)
        complete = estimates.filled(records, self._classes <= {CRUSTAL}).reindex(columns=needs)
        methods = dict(estimates.METHODS)
        for depth in (name for name in BASIN_DEPTHS if name in needs):
            if not is_fitted:
                given[depth] = given[depth].mask(given[depth] == FROM_VS30)
            if given[depth].isna().any():
                estimate, methods[depth] = _basin_depth(gsim, depth, given, list(wanted))
                complete[depth] = given[depth].fillna(estimate)
        _check_complete(complete, who)
        counts = given.isna().sum()
        return complete, [f"{n} in {counts[n]:,} ({methods[n]})" for n in needs if counts[n]]

    def _point_sources(self, gsim: Any) -> list[str]:
        """Return a note on each quantity that a GSIM reads, and that came from a point source.

        The fit warned only of the quantities that its own backbone reads.
        """
        counts = {
            name: sum(one.get("point_sources", {}).get(name, 0) for one in self._flatfiles)
            for name in sorted(backbones.requirements(gsim))
        }
        return [f"{name} in {n:,} (from a point source)" for name, n in counts.items() if n]

    def _ln_factors(self, target: Target, label: str, names: list[str]) -> np.ndarray:
        """Return ln c, which converts the horizontal component, with axes (record, IMT)."""
        count = len(self._records)
        try:
            by_imt = [
                component_ratios.ln_factors(self._flatfiles, count, imt, target) for imt in names
            ]
        except InputError as error:
            raise _Obstacle(str(error)) from None
        if others := sorted({other for _, unconverted in by_imt for other in unconverted}):
            self._warn(
                "component-not-converted",
                f"The model's records are {listing(map(word, others))} and {label} predicts "
                f"{word(str(target.component))}. The engine cannot convert between them, so the "
                "difference is in the intercept.",
            )
        return np.column_stack([factors for factors, _ in by_imt])

    def _warn_of_estimates(self, label: str, notes: list[str]) -> None:
        if notes:
            records = counted(len(self._records), "record")
            text = f"Estimated for {label}, of the model's {records}: {'; '.join(notes)}."
            self._warn("backbone-inputs-estimated", text)

    def _warn(self, code: str, text: str) -> None:
        """Give a warning once, since a logic tree may have one GSIM on many branches."""
        if text not in self._warnings:
            self._warnings.add(text)
            notices.warn(code, text)


def _basin_depth(
    gsim: Any, depth: str, records: pd.DataFrame, names: list[str]
) -> tuple[pd.Series | float, str]:
    """Return what stands in for an unknown basin depth, and how it is made."""
    if definitions.knows_mark(gsim, depth, FROM_VS30, names):
        return FROM_VS30, "by its own relation to Vs30"
    typical = backbones.scenarios(gsim, *(records[n].to_numpy() for n in ("mag", "rrup", "vs30")))
    return typical[depth].set_axis(records.index), "by the Californian relation to Vs30"
