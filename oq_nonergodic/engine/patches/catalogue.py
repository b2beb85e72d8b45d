"""The list of patches: each name of the engine that we change, or rely on beyond its public use.

An entry gives the target, what is expected of it, and its purpose. The feature around it says what
is lost if the engine has changed. Engine 3.24 is not verified, and has no entries of its own.

To verify another engine, run `oq-nonergodic check` on it. Read the engine's code wherever that
finds a difference. Then add its signatures and digests here, its harmless new settings to
`settings`, and its version to `entries.VERIFIED`.
"""

from functools import partial

from oq_nonergodic.engine.patches.entries import ANY, Expected, Feature, Kind, Loss, Patch

wrapped = partial(Patch, Kind.WRAPPED)
replaced = partial(Patch, Kind.REPLACED)
assigned = partial(Patch, Kind.ASSIGNED)
extended = partial(Patch, Kind.EXTENDED)
swapped = partial(Patch, Kind.SWAPPED)
overridden = partial(Patch, Kind.OVERRIDDEN)
used = partial(Patch, Kind.USED)
text = partial(Patch, Kind.TEXT)

_FROM_3_25 = {"3.23": None, "3.25": ANY}
_FROM_3_26 = {"3.23": None, "3.26": ANY}
_BEFORE_3_25 = {"3.23": ANY, "3.25": None}


def fields(owner: str, names: str, purpose: str, expected: Expected = ANY) -> list[Patch]:
    """Return an entry for each of some attributes of a class."""
    return [Patch(Kind.FIELD, f"{owner}.{name}", expected, purpose) for name in names.split()]


def public(module: str, names: str, purpose: str, expected: Expected = ANY) -> list[Patch]:
    """Return an entry for each of some public names, which may gain optional parameters."""
    return [used(f"{module}:{name}", expected, purpose) for name in names.split()]


_TREE = "hazardlib.gsim_lt:GsimLogicTree"
_MAKER = "hazardlib.contexts:ContextMaker"
_SETTINGS = "commonlib.oqvalidation:OqParam"
_CLASSICAL = "calculators.classical:ClassicalCalculator"
_HAZARD = "calculators.base:HazardCalculator"
_SIMULATOR = "hazardlib.calc.gmf:GmfComputer"
_SPECTRA = "calculators.postproc.conditional_spectrum"
_NGA_EAST = "hazardlib.gsim.nga_east"
_CONTEXTS_TEXT = {"3.23": "c74403047b", "3.25": "d0a6bec386", "3.26": "3f10a3b41b"}
_POINTS_TEXT = {"3.23": "3e3ac48382", "3.25": "5a449ba06d", "3.26": "618820fccc"}
_PREPARATION_TEXT = {"3.23": "19df1df999", "3.25": "6d43b79373", "3.26": "549f30de3b"}
_CLASSICAL_TEXT = {"3.23": "4b98c2c464", "3.25": "cbb8223b13", "3.26": "b86b530c6c"}

# What a right answer needs. A job that needs one of these features is refused without it.

BRANCHES = Feature(
    "Non-ergodic branches",
    Loss.ANSWER,
    "a logic tree could take the wrong tables, realizations or weights",
    (
        wrapped(
            "hazardlib.valid:gsim",
            "value, basedir",
            "finds a table from the tree's folder at any depth, and names it by its contents",
            "wrappers.trees:build_gsim",
            early=True,
        ),
        used("hazardlib.valid:to_toml", "uncertainty", "gives a branch's text"),
        wrapped(
            "hazardlib.valid:modified_gsim",
            "gmpe, **kwargs",
            "nests a branch whose text has sections",
            "wrappers.trees:modify_gsim",
        ),
        wrapped(
            f"{_TREE}.__init__",
            "self, fname, tectonic_region_types, ltnode",
            'expands realization = "all"',
            "wrappers.trees:read_tree",
            early=True,
        ),
        wrapped(
            f"{_TREE}.__toh5__",
            "self",
            "stores each table in the datastore, once",
            "wrappers.stored_trees:store_tree",
        ),
        swapped(_TREE, ANY, "holds every realization of each backbone", "product:ProductLogicTree"),
        swapped(_TREE, ANY, "ties the regions to one realization", "matched:MatchedLogicTree"),
        overridden(f"{_TREE}.__iter__", "self", "enumerates only the tied paths"),
        overridden(
            f"{_TREE}.sample", "self, n, seed, sampling_method", "samples only the tied paths"
        ),
        overridden(f"{_TREE}.get_num_paths", "self", "counts the tied paths"),
        overridden(f"{_TREE}.reduce", "self, trts", "expands a reduced tree again"),
        overridden(
            f"{_TREE}.collapse", "self, branchset_ids", "refuses to average the realizations"
        ),
        overridden(f"{_TREE}.__fromh5__", "self, array, dic", "expands a stored tree again"),
        *fields(_TREE, "branches values shortener bsetdict", "is rewritten for the realizations"),
        used(
            "hazardlib.lt:Realization",
            "value, weight, ordinal, lt_path, samples",
            "holds a tied path",
        ),
        used(
            "hazardlib.lt:random",
            "size, seed, sampling_method",
            "gives the uniform numbers of a sample",
        ),
        used(
            "hazardlib.lt:sample",
            "weighted_objects, probabilities, sampling_method",
            "samples a region that is not tied",
        ),
        used("hazardlib.gsim.base:GMPE", ANY, "registers our GSIM", "gsim.gmpe:NonErgodicGMPE"),
        *fields("hazardlib.gsim.base:GMPE", "_toml", "tells two GSIMs apart"),
        *fields("hazardlib.gsim.base:MetaGSIM", "kwargs", "names the files of a GSIM"),
        *public(
            "hazardlib.contexts",
            "KNOWN_DISTANCES is_modifiable simple_cmaker",
            "tells what a backbone reads",
        ),
        *public(
            "hazardlib.gsim.gmpe_table",
            "GMPETable.set_tables",
            "prepares a tabulated backbone",
            _BEFORE_3_25,
        ),
    ),
)

JOB_CHECK = Feature(
    "Checks before a job",
    Loss.ANSWER,
    "a job with non-ergodic branches would run without the checks and corrections that it needs",
    (
        wrapped(
            "calculators.base:BaseCalculator.__init__",
            "self, oqparam, calc_id",
            "checks a job that names or inherits our branches, and chooses its calculator",
            "wrappers.jobs:start_calculator",
            early=True,
        ),
        *fields(_SETTINGS, "inputs base_path gsim hazard_calculation_id", "shows whose job it is"),
        *fields(_SETTINGS, "_input_files", "lists the files that a job reads"),
        *public("commonlib.datastore", "read", "opens a job's parent"),
        *fields("commonlib.datastore:DataStore", "hdf5", "holds the mark of our jobs"),
    ),
)

JOBS = Feature(
    "Jobs",
    Loss.ANSWER,
    "a job's regions, branches or input files could be mixed up",
    (
        wrapped(
            "commonlib.readinput:get_gsim_lt",
            "oqparam, trts",
            "ties the regions",
            "wrappers.trees:tie_regions",
        ),
        wrapped(
            f"{_TREE}.read_dict",
            "cls, fname, tectonic_region_types",
            "ties the regions in the site labels' trees",
            "wrappers.trees:tie_labels",
        ),
        wrapped(
            f"{_CLASSICAL}.init_poes",
            "self",
            "refuses more branches than the stored rates can number",
            "wrappers.trees:count_branches",
        ),
        *fields(_CLASSICAL, "full_lt", "holds the job's trees"),
        *fields(_CLASSICAL, "cmakers", "holds the numbered branches", _BEFORE_3_25),
        *fields(_CLASSICAL, "cmdict", "holds the numbered branches", _FROM_3_25),
        *fields(_MAKER, "gid", "numbers a region's branches"),
        wrapped(
            f"{_SETTINGS}.check_gsims",
            "self, gsims",
            "allows sites on the equator or the prime meridian",
            "wrappers.jobs:check_gsims",
        ),
        wrapped(
            "commonlib.readinput:get_input_files",
            "oqparam",
            "adds the tables to the job's checksum and zip",
            "wrappers.jobs:list_inputs",
        ),
        wrapped(
            "commonlib.readinput:get_checksum32",
            "oqparam, h5",
            "records the job's inputs in its datastore",
            "wrappers.jobs:record_inputs",
        ),
        *fields(_SETTINGS, "req_site_params", "lists the site parameters that a job needs"),
        *fields(
            _SETTINGS,
            "KNOWN_INPUTS ps_grid_spacing pointsource_distance override_vs30 postproc_func imt_ref",
            "decides what a job is checked for",
        ),
        *fields(_SETTINGS, "site_labels", "decides what a job is checked for", _FROM_3_25),
        *fields("hazardlib.logictree:FullLogicTree", "gsim_lt", "holds a job's branches"),
        *public("hazardlib.valid", "Param Param.NODEFAULT", "marks a setting"),
        *public("commonlib.readinput", "get_source_model_lt", "counts a job's paths"),
    ),
)

CLOSEST_POINTS = Feature(
    "Closest points",
    Loss.ANSWER,
    "a table could be read at another place than the rupture's closest point",
    (
        wrapped(
            f"{_MAKER}.__init__",
            "self, trt, gsims, oq, monitor, extraparams",
            "makes room for the closest point",
            "wrappers.closest_points:add_columns",
        ),
        wrapped(
            "hazardlib.contexts:_get_ctx_planar",
            {
                "3.23": "cmaker, zeroctx, mag, planar, sites, src_id, tom",
                "3.25": "cmaker, builder, mag, mrate, magi, planar, sites, src_id, src_offset, tom",
            },
            "gives a point source's closest points at many sites",
            "wrappers.closest_points:of_point_source",
        ),
        wrapped(
            f"{_MAKER}.genctxs",
            "self, same_mag_rups, sites, src_id",
            "gives a fault's closest points, on its nearest surface",
            "wrappers.closest_points:of_other_ruptures",
        ),
        *fields(_MAKER, "gsims defaultdict fewsites", "decides whether contexts get the point"),
    ),
)

SECTION_DISTANCES = Feature(
    "Multi-fault sources",
    Loss.ANSWER,
    "one tile of sites could take another's distances to a multi-fault source",
    (
        wrapped(
            f"{_MAKER}._build_dparam",
            {"3.23": None, "3.25": "self, src, sitecol"},
            "forgets the distances to fault sections when the sites change",
            "wrappers.closest_points:renew_distances",
        ),
        *fields(_MAKER, "dparam", "holds those distances"),
    ),
)

GRIDDED_POINTS = Feature(
    "ps_grid_spacing",
    Loss.ANSWER,
    "ps_grid_spacing moves ruptures in a way that we have not measured",
    (
        text("hazardlib.source.point", _POINTS_TEXT, "merges point sources on a grid"),
        text("calculators.preclassical", _PREPARATION_TEXT, "chooses the sources to merge"),
    ),
    on_demand=True,
)

SITE_NUMBERS = Feature(
    "override_vs30",
    Loss.ANSWER,
    "the hazard of one site could be added to another's under override_vs30",
    (
        wrapped(
            f"{_HAZARD}._read_risk3",
            "self",
            "refuses sites that the engine has misnumbered",
            "wrappers.jobs:check_sites",
        ),
        *fields(_HAZARD, "oqparam sitecol", "describes the job"),
    ),
)

JOB_SITES = Feature(
    "A job's sites",
    Loss.ANSWER,
    "a table could be built for other sites or Vs30s than the job's",
    (
        used(f"{_HAZARD}._read_risk1", "self", "reads the risk model, before the sites"),
        used(f"{_HAZARD}._read_risk3", "self", "settles the sites"),
        *public("commonlib.readinput", "update extract_from_zip get_oqparam", "reads a job"),
    ),
    on_demand=True,
)

SAMPLED_SECTIONS = Feature(
    "Sampling multi-fault sources",
    Loss.ANSWER,
    "the realizations could be calibrated on other ruptures than the job's",
    (
        *fields(
            "hazardlib.source.multi_fault:MultiFaultSource",
            "_rupture_idxs",
            "names each rupture's sections",
        ),
    ),
    on_demand=True,
)

MARGINAL_EVENTS = Feature(
    "Simulating the marginal branch",
    Loss.ANSWER,
    "the sites of one earthquake would not share the marginal branch's terms",
    (
        wrapped(
            f"{_SIMULATOR}._compute",
            {
                "3.23": "self, mean_stds, m, imt, gsim, intra_eps, idxs, rng",
                "3.26": "self, mean_stds, m, imt, gsim, within_eps, idxs",
            },
            "gives each event one realization",
            "simulations.marginal:compute_fields",
        ),
        used(f"{_MAKER}.get_4MN", "self, ctxs, gsim", "evaluates that realization"),
        *fields(_SIMULATOR, "cmaker ctx seed mea_tau_phi", "describes the rupture"),
        *fields(_SIMULATOR, "tlw tlb", "is a truncation level", _FROM_3_26),
    ),
)

MARKED_FIELDS = Feature(
    "Exported fields",
    Loss.ANSWER,
    "a job that reads these fields from a file could give their events the wrong rates",
    (
        wrapped(
            "calculators.base:create_gmf_data",
            "dstore, prim_imts, sec_imts, data, N, E, R",
            "marks the fields that our branches simulate",
            "starting.fields:mark",
        ),
    ),
)

LOSS_CURVES = Feature(
    "Loss curves",
    Loss.ANSWER,
    "the job would have only the engine's mean loss curve, which can be far too low",
    (
        wrapped(
            "calculators.post_risk:build_store_agg",
            "dstore, oq, rbe_df, num_events",
            "stores the losses at the mean rate",
            "simulations.loss_curves:store_curves",
        ),
        extended(
            "calculators.export:export", ANY, "exports them", "wrappers.jobs:add_export", early=True
        ),
        extended(
            "calculators.export:DISPLAY_NAME",
            ANY,
            "names that export",
            "wrappers.jobs:name_export",
            early=True,
        ),
        *public("calculators.post_risk", "get_loss_builder", "gives the return periods"),
        used(
            "risklib.asset:AssetCollection.build_aggids",
            {"3.23": "self, aggregate_by, max_aggregations", "3.25": "self, aggregate_by"},
            "names the aggregates",
        ),
    ),
)

CONDITIONAL_SPECTRA = Feature(
    "Conditional spectra",
    Loss.ANSWER,
    "a conditional spectrum's weights could be normalized twice, or not at all",
    (
        wrapped(
            f"{_SPECTRA}:_apply_weights",
            "dstore, acc, N, R, M, P, trt_rlzs",
            "makes the weights add up to 1",
            "wrappers.conditional_spectra:normalize",
        ),
        wrapped(
            f"{_SPECTRA}:compute_cs",
            "dstore, oq, N, M, P",
            "refuses the spectra that would still be wrong",
            "wrappers.conditional_spectra:check_job",
        ),
        text(
            _SPECTRA,
            {"3.23": "8240759024", "3.25": "6697fe323c", "3.26": "f5bcad2240"},
            "leaves the weights unnormalized",
        ),
        text(
            "hazardlib.calc.cond_spectra",
            {"3.23": "1135411f0b", "3.25": "536a32ad0d", "3.26": "b064a2c29e"},
            "sums the weights and the moments",
        ),
    ),
)

AVERAGES = Feature(
    "SA beside AvgSA",
    Loss.ANSWER,
    "a backbone of AvgSA could return an average under the name of another IMT",
    (
        *public(
            "hazardlib.gsim.mgmpe.generic_gmpe_avgsa",
            "compute_imts_subset",
            "passes the other IMTs on",
        ),
    ),
    since="3.25",
    on_demand=True,
)

SINGLE_STATION_SIGMA = Feature(
    "Single-station sigma",
    Loss.ANSWER,
    "the sigma of Al Atik (2015) cannot be read from the engine",
    (
        *public(_NGA_EAST, "TAU_SETUP TAU_EXECUTION PHI_SETUP", "holds the model's coefficients"),
        used(f"{_NGA_EAST}:get_phi_ss", "imt, mag, params", "gives phi by magnitude"),
        used(f"{_NGA_EAST}:get_tau_at_quantile", "mean, stddev, quantile", "gives a branch"),
    ),
    on_demand=True,
)

ERGODIC_RERUN = Feature(
    "The ergodic comparison",
    Loss.ANSWER,
    "the job cannot be run again with its backbones in the tables' place",
    (
        replaced(
            "commonlib.readinput:get_gsim_lt", "oqparam, trts", "reads the tree with the backbones"
        ),
        replaced(
            f"{_TREE}.read_dict",
            "cls, fname, tectonic_region_types",
            "reads the site labels' trees with the backbones",
        ),
    ),
    on_demand=True,
)

# What a job can do without. Each of these features turns itself off, and says so.

CURVE_NOTICES = Feature(
    "Warnings on hazard curves",
    Loss.MESSAGES,
    "the job takes the stock path, and gives no warnings on its logic tree or its settings",
    (
        swapped(_CLASSICAL, ANY, "runs a job of curves", "fast.calculator:NonErgodicCalculator"),
        overridden(f"{_CLASSICAL}.init_poes", "self", "chooses each region's route, and warns"),
        *fields(_CLASSICAL, "full_lt csm", "describes the job"),
        *fields(_CLASSICAL, "cmakers", "holds the context makers", _BEFORE_3_25),
        *fields(_CLASSICAL, "cmdict", "holds the context makers by site label", _FROM_3_25),
        *fields(_MAKER, "gsims trt", "describes a region"),
        Patch(Kind.FIELD, "hazardlib.contexts:trt_smrs", ANY, "gives its source-model paths"),
        used(
            "hazardlib.contexts:read_full_lt_by_label",
            {"3.23": None, "3.25": "dstore, full_lt"},
            "gives each site label's tree",
        ),
        used(
            "hazardlib.logictree:FullLogicTree.get_rlzs_by_gsim",
            "self, trt_smr",
            "gives each branch's paths",
        ),
    ),
    on_demand=True,
)

FAST_PATH = Feature(
    "The fast path",
    Loss.SPEED,
    "every region takes the stock path",
    (
        swapped(
            _MAKER,
            ANY,
            "computes all the branches of a table together",
            "fast.context_maker:FastContextMaker",
        ),
        wrapped(
            "hazardlib.contexts:RmapMaker.__init__",
            {"3.23": None, "3.25": "self, cmaker, sitecol, group"},
            "starts a result, and sets the size of its batches",
            "fast.context_maker:start_result",
        ),
        wrapped(
            "hazardlib.contexts:PmapMaker.__init__",
            {"3.23": "self, cmaker, srcfilter, group", "3.25": None},
            "does the same, under the class's earlier name",
            "fast.context_maker:start_result",
        ),
        overridden(
            f"{_MAKER}.update", "self, pmap, ctx, rup_mutex", "adds the rates of all the branches"
        ),
        overridden(
            f"{_MAKER}.get_ctx_iter",
            {"3.23": "self, src, sitecol, src_id, step", "3.26": None},
            "builds a point source's contexts at once",
        ),
        overridden(
            f"{_MAKER}.get_ctxs",
            {"3.23": None, "3.26": "self, src, sitecol, src_id, step"},
            "does the same, under the method's later name",
        ),
        overridden(
            f"{_MAKER}.set_weight",
            {"3.23": "self, sources, srcfilter, multiplier", "3.25": "self, sources, srcfilter"},
            "weighs point sources without building contexts",
        ),
        overridden(f"{_MAKER}.init_monitoring", "self, monitor", "resets the totals of a task"),
        overridden(
            f"{_CLASSICAL}.agg_dicts", "self, acc, dic", "adds up the backbones' ergodic rates"
        ),
        overridden(f"{_CLASSICAL}.store_info", "self", "stores those rates"),
        *fields(_MAKER, "monitor", "is renewed, to keep the tasks small"),
        *fields(_MAKER, "cfactor", "carries those rates back from a task"),
        *public(
            "hazardlib.geo.surface.planar",
            "project project_back get_distances_planar planar_array_dt",
            "measures the distances to planes",
        ),
        *public("hazardlib.site", "SiteCollection.get_cdist", "measures the distances to a point"),
        *fields("hazardlib.map_array:MapArray", "new sidx rates", "holds a task's rates"),
        *public("baselib.general", "RecordBuilder", "lays out a context"),
        text("hazardlib.contexts", _CONTEXTS_TEXT, "builds the contexts and rates that we repeat"),
        text("hazardlib.source.point", _POINTS_TEXT, "builds the ruptures that we repeat"),
        text("calculators.classical", _CLASSICAL_TEXT, "hands the sources to the context makers"),
    ),
    on_demand=True,
)

QUICK_PREPARATION = Feature(
    "Quick preparation of sources",
    Loss.SPEED,
    "the sources take longer to prepare",
    (
        swapped(
            "calculators.preclassical:PreClassicalCalculator",
            ANY,
            "prepares the sources",
            "fast.preparation:NonErgodicPreparation",
        ),
        overridden(
            "calculators.preclassical:PreClassicalCalculator._process",
            {
                "3.23": "self, atomic_sources, normal_sources, sites, secparams",
                "3.25": "self, atomic_sources, normal_sources, sf, secparams",
            },
            "leaves whole the areas that no site can reach",
        ),
        overridden(f"{_HAZARD}.read_inputs", "self", "keeps the workers once the sources are read"),
        replaced("baselib.parallel:Starmap.shutdown", "cls", "does nothing meanwhile"),
        used(
            "hazardlib.contexts:ContextMakerSequence.to_array",
            {"3.23": None, "3.25": "self, grp_ids"},
            "gives a source's context maker",
        ),
        used(
            "hazardlib.calc.filters:SourceFilter.close_sids",
            "self, src_or_rec, trt, maxdist",
            "finds the sites near an area",
        ),
        *fields("hazardlib.source.base:BaseSeismicSource", "splittable", "keeps an area whole"),
        text("calculators.preclassical", _PREPARATION_TEXT, "splits and weighs the sources"),
    ),
    on_demand=True,
)

QUICK_TASKS = Feature(
    "Quick tasks",
    Loss.SPEED,
    "the curves of many branches take longer to store and to combine",
    (
        swapped(
            "calculators.getters:MapGetter",
            ANY,
            "combines the branches into paths",
            "fast.tasks:PathGetter",
        ),
        overridden(
            "calculators.getters:MapGetter.get_hcurve", "self, sid", "does so in one product"
        ),
        overridden("calculators.getters:MapGetter.init", "self", "reads their rates at once"),
        overridden(f"{_CLASSICAL}.execute", "self", "runs the job with our two tasks"),
        replaced(
            "calculators.classical:classical_disagg",
            "grp_keys, tilegetter, cmaker, dstore, monitor",
            "takes many point sources together",
        ),
        replaced(
            "calculators.classical:postclassical",
            "pgetter, hstats, individual_rlzs, amplifier, monitor",
            "works out the quantiles at once",
        ),
        overridden(
            f"{_CLASSICAL}._post_execute", "self, acc", "stores the rates of all branches at once"
        ),
        used(
            "calculators.classical:_store", "rates, num_chunks, h5, mon, gzip", "writes those rates"
        ),
        used(
            "baselib.hdf5:create",
            "hdf5, name, dtype, shape, compression, fillvalue, attrs",
            "makes room for branch numbers of 32 bits",
        ),
        *fields(
            "hazardlib.map_array:RateMap",
            "jid",
            "numbers the branches",
            {"3.25": ANY, "3.26": None},
        ),
        *fields("hazardlib.map_array:RateMap", "gdic", "numbers the branches", _FROM_3_26),
        text("calculators.classical", _CLASSICAL_TEXT, "has the tasks that we repeat"),
        text(
            "calculators.getters",
            {"3.25": "06c8f08ca0", "3.26": "16d873c107"},
            "has the sum over branches that we repeat",
        ),
        text("hazardlib.stats", "789bba2c67", "has the quantile that we repeat"),
    ),
    since="3.25",
    on_demand=True,
)

WORKERS = Feature(
    "Our pool of workers",
    Loss.SPEED,
    "the workers start slowly, and the job waits for ever on one that is killed",
    (
        wrapped(
            "baselib.parallel:Starmap.init",
            "cls, distribute",
            "starts our pool in place of the engine's",
            "workers.processes:start_workers",
        ),
        wrapped(
            "baselib.zeromq:Socket.__iter__",
            "self",
            "notices a dead worker while the job waits",
            "workers.processes:receive",
        ),
        assigned("baselib.parallel:Starmap.pool", ANY, "is our pool, until the engine ends it"),
        assigned("baselib.parallel:Starmap.pids", ANY, "lists its workers"),
        *fields("baselib.zeromq:Socket", "zsocket socket_type", "receives the results"),
        *public("baselib.parallel", "init_workers oq_distribute tot_cores", "sets up the workers"),
        *public("baselib.parallel", "num_cores", "is their number", _FROM_3_25),
        *public("baselib.parallel", "Starmap.num_cores", "is their number", _BEFORE_3_25),
        assigned("baselib.zeromq:context", ANY, "is renewed in a forked worker"),
        assigned("commonlib.dbapi:db.local", ANY, "is renewed in a forked worker"),
    ),
    on_demand=True,
)

TABLE_DELIVERY = Feature(
    "Tables for the workers",
    Loss.SPEED,
    "every task carries the job's tables",
    (
        wrapped(
            "calculators.base:BaseCalculator.run",
            "self, pre_execute, concurrent_tasks, remove, shutdown, **kw",
            "removes the workers' copies of the tables when the job ends",
            "workers.delivery:run_job",
        ),
        wrapped(
            "baselib.parallel:Pickled.__init__",
            "self, obj",
            "names a table by its checksum in a task or its result",
            "workers.delivery:pickle_for_engine",
        ),
        *fields("baselib.parallel:Starmap", "distribute", "tells where the tasks will run"),
        *fields("commonlib.datastore:DataStore", "filename", "lies where the workers can read"),
    ),
    on_demand=True,
)

STORED_TABLES = Feature(
    "Tables as datasets",
    Loss.SPEED,
    "storing and reading the job's tables takes several times their size in memory",
    (
        wrapped(
            "baselib.hdf5:File.__setitem__",
            "self, path, obj",
            "stores a tree's tables as datasets",
            "wrappers.stored_trees:write_object",
        ),
        wrapped(
            f"{_TREE}.__fromh5__",
            "self, array, dic",
            "reads those of them that the process lacks",
            "wrappers.stored_trees:restore_tree",
            early=True,
        ),
        *fields("h5py:AttributeManager", "_id", "leads from a stored tree to its file"),
    ),
)

WORKERS_LOG = Feature(
    "The workers' messages",
    Loss.MESSAGES,
    "the log lacks the warnings of the engine's workers",
    (replaced("baselib.parallel:init_workers", "", "sends a worker's output to a file"),),
    on_demand=True,
)

INPUT_CHECK = Feature(
    "Early check of a run",
    Loss.MESSAGES,
    "a job that can have no report is told so only after it has run",
    (replaced(f"{_HAZARD}.read_inputs", "self", "lets `run` look at the inputs before any task"),),
    on_demand=True,
)

CLEAN_RUN = Feature(
    "Starting and stopping a run",
    Loss.SAFEGUARD,
    "a run may ignore a hang-up, or an export that failed",
    (
        replaced("engine.engine:register_signals", "job_id", "leaves the signals to us"),
        used("calculators.base:BaseCalculator._export", ANY, "logs an export that failed"),
        *public("baselib", "config", "has serialize_jobs, which a run turns off"),
    ),
    on_demand=True,
)

DISK_ROOM = Feature(
    "Full disks",
    Loss.SAFEGUARD,
    "a full disk may crash the job",
    (
        wrapped(
            "h5py:Group.create_dataset", ANY, "checks for room", "jobs.disk_space:create_dataset"
        ),
        wrapped("h5py:Dataset.__setitem__", ANY, "checks for room", "jobs.disk_space:write_values"),
        wrapped(
            "h5py:AttributeManager.create",
            ANY,
            "checks for room",
            "jobs.disk_space:create_attribute",
        ),
    ),
    on_demand=True,
)

IMPORTED_FIELDS = Feature(
    "Second check of a gmfs_file",
    Loss.SAFEGUARD,
    "a job that reads our fields from a file is checked only as it starts",
    (
        wrapped(
            "calculators.base:import_gmfs_hdf5",
            {"3.23": "dstore, oqparam", "3.25": "dstore, oq"},
            "checks a job that reads our fields, if it could not be checked at its start",
            "wrappers.jobs:import_fields",
            early=True,
        ),
    ),
)

SEPARATE_JOBS = Feature(
    "Several jobs in a process",
    Loss.SAFEGUARD,
    "after a job whose parent is missing, the same process may refuse our branches",
    tuple(
        wrapped(
            f"commonlib.logs:LogContext.{method}",
            signature,
            "forgets that an earlier job could not be examined",
            "wrappers.jobs:separate_jobs",
            early=True,
        )
        for method, signature in (("__enter__", "self"), ("__exit__", "self, etype, exc, tb"))
    ),
)

FILE_LOCATIONS = Feature(
    "Awkward folders",
    Loss.SAFEGUARD,
    "the job may stop in a folder with a space in its name, or in the web interface",
    (
        wrapped(
            "hazardlib.logictree:SourceModelLogicTree.trivial",
            {"3.23": None, "3.25": "cls, source_model_file, sampling_method, source_id"},
            "allows spaces in the folder of a source_model_file",
            "wrappers.locations:name_from_folder",
        ),
        wrapped(
            "calculators.getters:map_getters",
            {"3.23": "dstore, full_lt, disagg", "3.25": "dstore, full_lt, oq, disagg"},
            "keeps a table from being read as rates",
            "wrappers.locations:keep_only_rates",
        ),
        *fields("calculators.getters:MapGetter", "filenames", "lists the files of rates"),
    ),
)

FEATURES = tuple(one for one in globals().values() if isinstance(one, Feature))
