"""The engine's classical calculator, with the fast path for our branches."""

from typing import Any, NamedTuple

import numpy as np
from openquake.calculators import classical
from openquake.hazardlib import contexts

from oq_nonergodic import notices
from oq_nonergodic.engine import patches, switch
from oq_nonergodic.engine.fast import SUMMED_RATES, has_quick_tasks, most_branches, turned_off
from oq_nonergodic.engine.fast.branches import EXACT_SUM, is_covered
from oq_nonergodic.engine.fast.context_maker import FastContextMaker, Totals, obstacle
from oq_nonergodic.engine.fast.exactness import has_exact_mean
from oq_nonergodic.engine.gsim import soil
from oq_nonergodic.engine.gsim.nesting import modelled_in, ours_in
from oq_nonergodic.engine.jobs import run_notices
from oq_nonergodic.engine.jobs.collapsing import collapse_advice
from oq_nonergodic.engine.jobs.site_amplification import amplification_advice
from oq_nonergodic.engine.trees.backbone_notices import are_tied, tree_warnings
from oq_nonergodic.notices import Notice

#: In MB. With many sites, the engine stores more rates than this in parallel.
_STORED_AT_ONCE = 100


class _Region(NamedTuple):
    """A context maker, its site label's tree, and the paths that take each of its branches."""

    maker: Any
    tree: Any
    paths: list[np.ndarray]

    def imt_weights(self) -> np.ndarray:
        """Return the weight of each branch's paths, with axes (branch, IMT)."""
        maker, tree = self.maker, self.tree
        weights = np.array([tree.weights[paths, -1].sum() for paths in self.paths])
        if tree.num_samples or tree.weights.shape[1] == 1:
            return np.repeat(weights[:, None], len(maker.imtls), axis=1)
        own = {b.gsim: b.weight for b in tree.gsim_lt.branches if b.trt == maker.trt}
        return weights.sum() * np.array([[own[g][imt] for imt in maker.imtls] for g in maker.gsims])


def _announcement(reasons: dict[str, str | None], tied: bool) -> Notice:
    """Say which regions take the fast path. It is a warning if any does not."""
    parts = [
        f"{region} takes the {f'stock path, because {reason}' if reason else 'fast path'}"
        for region, reason in reasons.items()
    ]
    parts += ["the regions share one realization on each path"] if tied else []
    text = f"{'; '.join(parts)}. {switch.VARIABLE}={switch.STOCK} gives the engine as it is."
    if any(reasons.values()):
        return Notice("stock-path", text)
    return Notice("fast-path", text, notices.REMARK)


class NonErgodicCalculator(classical.ClassicalCalculator):
    """Sends each region down the fast path if it can go, and warns about the job's logic tree.

    The fast path also gives the backbones' ergodic rates and the exact mean, which are stored.
    """

    def _regions(self) -> list[_Region]:
        """Return the regions that have our branches. Site labels take the default tree's paths."""
        if patches.has("calculators.classical:ClassicalCalculator.cmdict"):
            makers = self.cmdict
            trees = contexts.read_full_lt_by_label(self.datastore, self.full_lt)
        else:  # engine 3.23 has no site labels
            makers, trees = {"": getattr(self, "cmakers", ())}, {"": self.full_lt}
        return [
            _Region(maker, trees[label], [*self.full_lt.get_rlzs_by_gsim(maker.trt_smrs).values()])
            for label in makers
            for maker in makers[label]
            if ours_in(list(maker.gsims))
        ]

    def _swap_makers(self, regions: list[_Region]) -> dict[str, str | None]:
        """Return, by name, why each region was left on the stock path."""
        reasons: dict[str, str | None] = {}
        for region in regions:
            maker = region.maker
            if (reason := turned_off() or obstacle(maker)) is None:
                FastContextMaker.adopt(maker, self.sitecol)
                maker.imt_weights = region.imt_weights()
                # With disagg_by_src, the engine weighs a label's branches by its own sample.
                maker.on_a_path = (np.array([*map(len, region.paths)]) > 0) | (maker.wei > 0)
            elif tables := soil.nonlinear_tables(list(maker.gsims)):
                raise soil.refusal(tables[0].name, reason)
            name = "every region" if maker.trt == "*" else maker.trt
            reasons[name] = reasons.get(name) or reason
        return reasons

    @property
    def most_branches(self) -> int:
        """The limit on pairs of a branch and a set of sources, for the wrapper of `init_poes`."""
        return most_branches(self.oqparam, len(self.sitecol.complete))

    def init_poes(self) -> None:
        super().init_poes()
        if self.few_sites and has_quick_tasks():
            from oq_nonergodic.engine.fast import tasks

            tasks.widen_branch_numbers(self.datastore)
        regions, tree = self._regions(), self.full_lt.gsim_lt
        soil.check_tree(self.oqparam, tree)
        if reasons := self._swap_makers(regions):
            modelled = [one.maker.trt for one in regions if modelled_in(list(one.maker.gsims))]
            advice = collapse_advice(self.oqparam, self.csm.get_sources(), modelled)
            announcement = _announcement(reasons, are_tied(tree))
            gsims = [branch.gsim for branch in tree.branches]
            on_soil = list(amplification_advice(self.oqparam, gsims))
            notices.give_in_engine(announcement, *advice, *on_soil, *tree_warnings(tree))
            on_the_path = [announcement] if any(reasons.values()) else []
            run_notices.record(self.datastore.hdf5, [*on_the_path, *on_soil])
        self.sums: np.ndarray | None = None
        if reasons and not any(reasons.values()) and self._adds_all_rates(regions):
            self._start_sums(regions)

    def _start_sums(self, regions: list[_Region]) -> None:
        trees = {id(region.tree): region.tree.gsim_lt for region in regions}
        is_exact = has_exact_mean([*trees.values()], {region.maker.trt for region in regions})
        for region in regions:
            region.maker.has_exact_mean = is_exact
        shape = len(SUMMED_RATES), len(self.sitecol.complete), self.oqparam.imtls.size
        self.sums = np.zeros(shape)
        self.sums[EXACT_SUM] = 0 if is_exact else np.nan
        for name, rates in zip(SUMMED_RATES, self.sums, strict=True):
            self.datastore[name] = rates  # no new dataset once the tasks start

    def _adds_all_rates(self, regions: list[_Region]) -> bool:
        """Tell whether all our branches, with all their sources, go through the kernel."""
        names = {region.maker.trt for region in regions}
        atomic = {group.trt for group in self.csm.src_groups if group.atomic}
        if atomic and (names & {*atomic, "*"}):
            return False
        gsims = (gsim for region in regions for gsim in region.maker.gsims)
        return all(is_covered(gsim) or not ours_in(gsim) for gsim in gsims)

    # The overrides below take any arguments: they also run where their patches do not match.

    def agg_dicts(self, *arguments: Any, **keywords: Any) -> Any:
        """Take our sums out of a task's result, before the engine adds it up."""
        for result in (*arguments, *keywords.values()):
            if isinstance(result, dict) and isinstance(totals := result.get("cfactor"), Totals):
                result["cfactor"] = totals.counts
                if self.sums is not None and totals.rates is not None:
                    self.sums[:, totals.sids] += totals.rates
        return super().agg_dicts(*arguments, **keywords)

    def store_info(self, *arguments: Any, **keywords: Any) -> Any:
        result = super().store_info(*arguments, **keywords)
        if self.sums is not None:
            for name, rates in zip(SUMMED_RATES, self.sums, strict=True):
                self.datastore.getitem(name)[:] = rates
        return result

    def execute(self, *arguments: Any, **keywords: Any) -> Any:
        if not has_quick_tasks():
            return super().execute(*arguments, **keywords)
        from oq_nonergodic.engine.fast import tasks

        with (
            patches.replaced("calculators.classical:classical_disagg", tasks.classical_disagg),
            patches.replaced("calculators.classical:postclassical", tasks.postclassical),
        ):
            return super().execute(*arguments, **keywords)

    def _post_execute(self, *arguments: Any, **keywords: Any) -> Any:
        if has_quick_tasks() and (
            self.few_sites or sum(one.size_mb for one in self.rmap.values()) <= _STORED_AT_ONCE
        ):
            from oq_nonergodic.engine.fast import tasks

            while self.rmap:
                tasks.store_rates(self.rmap.popitem()[1], self.num_chunks, self.datastore)
        return super()._post_execute(*arguments, **keywords)
