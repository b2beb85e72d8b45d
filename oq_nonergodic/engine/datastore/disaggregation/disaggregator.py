"""Evaluating a calculation's GSIMs on a sample of its ruptures, and adding up their rates."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from oq_nonergodic.engine.datastore.comparison import ergodic_gsim
from oq_nonergodic.engine.datastore.disaggregation.contexts import DatastoreContexts
from oq_nonergodic.engine.datastore.disaggregation.families import (
    RegionBranches,
    TableFamily,
    regions_of,
)
from oq_nonergodic.engine.datastore.disaggregation.grouping import Grouping
from oq_nonergodic.engine.datastore.tree_paths import TreePaths
from oq_nonergodic.engine.gsim import backbone as backbones
from oq_nonergodic.engine.gsim.evaluation import predict
from oq_nonergodic.engine.gsim.nesting import ERGODIC, ours_in
from oq_nonergodic.engine.gsim.weights import mixture_of
from oq_nonergodic.hazard.contributions import FALL_COLUMNS, OMISSION_COLUMNS, Contributions
from oq_nonergodic.hazard.disaggregation.branches import PlainGsim, SampleInTable, WeightedBranches
from oq_nonergodic.hazard.disaggregation.falls import MagnitudeScan
from oq_nonergodic.hazard.disaggregation.sampling import RuptureSample
from oq_nonergodic.hazard.disaggregation.summing import SiteSums
from oq_nonergodic.hazard.distribution import Postprocessing, Prediction, TableBranches
from oq_nonergodic.hazard.kernels.batches import rows_by_value
from oq_nonergodic.hazard.result import is_modelled
from oq_nonergodic.tables.gsim_texts import on_one_line
from oq_nonergodic.tables.lookup import look_up

#: At most so many pairs of a rupture and a GSIM are evaluated before their rates are added up.
_AT_ONCE = 250_000


class _Evaluator:
    """Evaluates GSIMs on one sample of ruptures, and looks up each table only once."""

    def __init__(
        self,
        sample: RuptureSample,
        imts: Sequence[str],
        to_geometric_mean: bool,
        grouping: Grouping,
    ) -> None:
        self._sample, self._names, self._to_geometric_mean = sample, imts, to_geometric_mean
        self._imts = backbones.engine_imts(imts)
        self._by_magnitude, self._grouping = rows_by_value(sample.context.mag), grouping
        self._in_table: dict[Any, SampleInTable] = {}

    def _postprocessing(self, gsim: Any) -> Postprocessing:
        from openquake.hazardlib.contexts import OK_COMPONENTS

        component, factors = gsim.DEFINED_FOR_INTENSITY_MEASURE_COMPONENT, []
        if self._to_geometric_mean and component and component.name in OK_COMPONENTS:
            factors = [component.apply_conversion(imt) for imt in self._imts]
        return Postprocessing(mixture_of(gsim), factors)

    def _groups(self, gsim: Any) -> Sequence[np.ndarray]:
        return self._grouping.groups(gsim, self._sample.context, self._by_magnitude, self._imts)

    def _plain(self, gsim: Any) -> PlainGsim:
        """Evaluate any GSIM as the engine does."""
        ruptures = self._sample.context, self._groups(gsim)
        prediction = Prediction(*backbones.compute_in_groups(gsim, *ruptures, self._imts))
        return PlainGsim(prediction, self._postprocessing(gsim))

    def _branches(self, family: TableFamily, is_exact: bool = False) -> WeightedBranches:
        """Evaluate a family of a table's branches. A null table's one branch is its own mean."""
        gsim, context = family.gsim, self._sample.context
        if gsim.table_file not in self._in_table:
            lookup = look_up(gsim.table_file.table, context, [imt.string for imt in self._imts])
            self._in_table[gsim.table_file] = SampleInTable(self._sample, lookup, self._names)
        in_table, postprocessing = self._in_table[gsim.table_file], self._postprocessing(gsim)
        ergodic = predict(gsim.backbone, context, self._imts, self._groups(gsim.backbone.gsim))
        branches = TableBranches.around(ergodic, gsim.means, in_table.lookup, context.mag)
        backbone = PlainGsim(
            ergodic, replace(postprocessing, mixture=mixture_of(gsim.backbone.gsim))
        )
        is_exact &= not in_table.lookup.table.is_null
        return WeightedBranches(
            in_table, branches, postprocessing, family.weights, backbone, is_exact
        )

    def _batches(self, families: list[Any]) -> Iterator[list[Any]]:
        size = max(_AT_ONCE // len(self._sample.rate), 1)
        return (families[start : start + size] for start in range(0, len(families), size))

    def add_to(self, sums: SiteSums, region: RegionBranches, is_exact: bool) -> None:
        """Add the sample's rates on all the branches of its region."""
        by_table, ergodic = dict[Any, list[TableFamily]](), []
        for family in region.families:
            if isinstance(family, TableFamily):
                by_table.setdefault(family.gsim.table_file, []).append(family)
            elif wrapped := ours_in(family.gsim):
                both = self._plain(family.gsim), self._plain(ergodic_gsim(family.gsim))
                tables = [one.table_file.table for one in wrapped if one.realization != ERGODIC]
                sums.add_wrapper(self._sample, family.weight, *both, tables)
            else:
                ergodic.append(family)
        for batch in self._batches(ergodic):
            sums.add_ergodic(self._sample, [(self._plain(one.gsim), one.weight) for one in batch])
        for families in by_table.values():
            for batch in self._batches(families):
                sums.add_branches([self._branches(family, is_exact) for family in batch])

    def falls(self, region: RegionBranches) -> Iterator[dict[str, Any]]:
        """Yield where the mean adjustment makes a backbone's median fall with magnitude."""
        families = [
            family
            for family in region.families
            if isinstance(family, TableFamily) and is_modelled(family.gsim.table_file.table)
        ]
        if not families:
            return
        scan = MagnitudeScan.of(self._sample)
        scanner = _Evaluator(scan.sample, self._names, self._to_geometric_mean, self._grouping)
        for family in families:
            branches = scanner._branches(family).branches
            backbone = {"backbone": on_one_line(family.gsim.backbone.text)}
            for imt in np.flatnonzero(family.weight.any(axis=0)):
                yield from (fall | backbone for fall in scan.falls(branches, int(imt)))


class Disaggregator:
    """Splits the curves of a calculation among the ruptures that its datastore keeps.

    ``label_of_site`` gives each site's position among the trees of the site labels. ``ln_levels``
    has axes (IMT, level), and rises by `LEVEL_STEP`. The datastore may be closed once this is made.
    """

    def __init__(
        self, store: Any, paths: TreePaths, label_of_site: np.ndarray, ln_levels: np.ndarray
    ) -> None:
        oq = store["oqparam"]
        self._imts, self._ln_levels = list(oq.imtls), ln_levels
        self._contexts = DatastoreContexts(store, paths.group_set)
        by_label = {label: regions_of(paths, label, self._imts) for label in set(label_of_site)}
        self._regions_by_site = [by_label[label] for label in label_of_site]
        self._to_geometric_mean = bool(getattr(oq, "horiz_comp_to_geom_mean", False))
        self._truncation, self._grouping = oq.truncation_level, Grouping()

    def most_at_a_site(self) -> int:
        """Return the largest number of ruptures at one site. A sample of that size has them all."""
        return self._contexts.most_at_a_site()

    def most_gsims(self) -> int:
        """Return the largest number of backbones and other GSIMs that a rupture takes."""
        return max((len(one.families) for own in self._regions_by_site for one in own), default=1)

    def contributions(self, size: int, is_exact: bool = False) -> Contributions:
        """Add up the rates of about ``size`` ruptures at each site, over all the branches.

        If the calculation's mean ``is_exact``, the sums are those of that mean.
        """
        sites = range(len(self._regions_by_site))
        sums, falls = zip(*(self._at_site(site, size, is_exact) for site in sites), strict=True)
        by_site = [one.arrays() for one in sums]
        omitted, omissions = zip(*(one.omissions.rows() for one in sums), strict=True)
        return Contributions(
            self._ln_levels,
            **{name: np.stack([one[name] for one in by_site]) for name in by_site[0]},
            omitted=_of_all_sites(omitted, OMISSION_COLUMNS),
            omissions=np.concatenate(omissions),
            falls=_of_all_sites(falls, FALL_COLUMNS),
        )

    def _at_site(
        self, site: int, size: int, is_exact: bool
    ) -> tuple[SiteSums, list[dict[str, Any]]]:
        """Return one site's sums, and the falls of its medians with magnitude."""
        regions, falls = self._regions_by_site[site], list[dict[str, Any]]()
        sums = SiteSums(self._ln_levels, self._truncation, self._imts)
        sample = self._contexts.sample(site, _set_weights(regions), size)
        for region in regions:
            if len(rows := np.flatnonzero(np.isin(sample.source_set, region.source_sets))):
                evaluator = _Evaluator(
                    sample.take(rows), self._imts, self._to_geometric_mean, self._grouping
                )
                evaluator.add_to(sums, region, is_exact)
                falls += evaluator.falls(region)
        return sums, falls


def _of_all_sites(by_site: Sequence[list[dict[str, Any]]], columns: dict[str, Any]) -> pd.DataFrame:
    rows = [{"site_index": site} | row for site, own in enumerate(by_site) for row in own]
    return pd.DataFrame(rows, columns=list(columns)).astype(columns)


def _set_weights(regions: list[RegionBranches]) -> np.ndarray:
    """Return the logic-tree weight of each set of source groups, at its heaviest IMT."""
    if weights := [family.weight for region in regions for family in region.families]:
        return np.sum(weights, axis=0).max(axis=1)
    return np.zeros(sum(len(region.source_sets) for region in regions))
