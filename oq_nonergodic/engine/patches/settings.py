"""The settings of the verified engines, and the refusal of any other that is in effect.

A non-ergodic median depends on where each rupture is. A later engine may merge or move ruptures,
or change the motions after our GSIM, under a setting that we have never seen. Its name does not
tell whether it does. So a job with our branches is refused while any unknown setting is in effect,
whether the job or the engine's default turned it on.
"""

from typing import Any

import numpy as np

from oq_nonergodic.engine.patches import applying, inspection
from oq_nonergodic.errors import listing
from oq_nonergodic.notices import Notice

#: Each is a setting of at least one verified engine.
_SETTINGS = """
aggregate_by aggregate_exposure aggregate_loss_curves_types amplification_method
area_source_discretization asce_version ash_wet_amplification_factor asset_correlation
asset_hazard_distance asset_life_expectancy assets_per_site_limit avg_losses base_path cache
cache_distances cachedir calculation_mode cholesky_limit collapse_gsim_logic_tree collapse_level
collect_rlzs compare_with_classical complex_fault_mesh_spacing concurrent_tasks
conditional_loss_poes continuous_fragility_discretization coordinate_bin_width correlation_cutoff
countries cross_correlation description disagg_bin_edges disagg_by_src disagg_outputs discard_assets
discard_trts discrete_damage_distribution distance_bin_width epsilon_star export_dir exports
extreme_gmv floating_x_step floating_y_step gmf_max_gb ground_motion_correlation_model
ground_motion_correlation_params ground_motion_fields gsim hazard_calculation_id
hazard_curves_from_gmfs hazard_maps horiz_comp_to_geom_mean ignore_covs ignore_encoding_errors
ignore_master_seed ignore_missing_costs iml_disagg imt_ref individual_rlzs infer_occur_rates
infrastructure_connectivity_analysis inputs intensity_measure_types
intensity_measure_types_and_levels interest_rate investigation_time job_id keep_trt limit_states
local_timestamp lrem_steps_per_interval mag_bin_width master_seed max max_aggregations max_blocks
max_data_transfer max_gmvs_chunk max_nodes_network max_potential_gmfs max_potential_paths
max_sites_correl max_sites_disagg maximum_distance maximum_distance_stations maximum_rupture_depth
mea_tau_phi mean mean_hazard_curves minimum_asset_loss minimum_distance minimum_engine_version
minimum_intensity minimum_magnitude modal_damage_state mosaic_model num_epsilon_bins num_rlzs_disagg
number_of_ground_motion_fields number_of_logic_tree_samples outs_per_task override_vs30 oversampling
poes poes_disagg pointsource_distance postproc_args postproc_func postrisk_args postrisk_func
prefer_global_site_params ps_grid_spacing quantile_hazard_curves quantiles random_seed
reaggregate_by reference_backarc reference_depth_to_1pt0km_per_sec reference_depth_to_1pt4km_per_sec
reference_depth_to_2pt5km_per_sec reference_vs30_type reference_vs30_value region
region_grid_spacing reqv_ignore_sources return_periods risk_imtls risk_investigation_time rlz_index
rupture_dict rupture_id rupture_mesh_spacing sampling_method sec_peril_params secondary_perils
ses_per_logic_tree_path ses_seed shakemap_id shakemap_uri shift_hypo site_class site_effects
site_labels siteid sites smlt_branch soil_intensities source_id source_nodes spatial_correlation
specific_assets split_by_gsim split_sources split_time std steps_per_interval strict
tectonic_region_type tile_spec tiling time_event time_per_task total_losses truncated_mvn
truncation_level truncation_level_between truncation_level_within uniform_hazard_spectra use_rates
vs30_tolerance width_of_mfd_bin with_betw_ratio
"""
#: The same for the parts that a job's files play. ``site_model`` is set by site_model_file.
_FILES = """
amplification consequence delta_rates exposure fragility geometry gmfs gsim_logic_tree hazard_curves
input_zip ins_loss insurance job_ini mmi multi_peril post_loss_amplification reinsurance reqv
reqv_ignore_sources rupture_model shakemap site_model source_model source_model_logic_tree
station_data taxonomy_mapping
"""
#: The files of a risk model, of which there is one for each kind of loss.
_RISK_FILES = ("_vulnerability", "_fragility", "_consequence", "_retrofitted")


def _is_off(value: Any) -> bool:
    return not (np.any(value) if isinstance(value, np.ndarray) else value)


def unknown_defaults(kind: type) -> dict[str, Any]:
    """Return the default of each setting in the engine's class that no verified engine has."""
    from openquake.hazardlib.valid import Param

    known = set(_SETTINGS.split())
    return {
        name: None if setting.default is Param.NODEFAULT else setting.default
        for name in dir(kind)
        if name not in known and isinstance(setting := getattr(kind, name, None), Param)
    }


def _unknown_files(oq: Any) -> list[str]:
    """Return the settings that name a kind of file that only this engine may read."""
    parts = (one for one in oq.inputs if one not in _FILES.split())
    return [
        f"{part}_file"
        for part in parts
        if not part.endswith(_RISK_FILES)
        and (part in oq.KNOWN_INPUTS or not inspection.is_verified())
    ]


def check_settings(oq: Any) -> list[Notice]:
    """Refuse a job in which an unknown setting is in effect. Warn of one that it has turned off.

    A setting is taken to be off at 0, false or no value, unless only the job gives it 0: as a
    number of decimals, for example, that could merge more than any other value.
    """
    acting, turned_off = _unknown_files(oq), []
    for name, default in unknown_defaults(type(oq)).items():
        value = getattr(oq, name, None)
        is_own_zero = type(value) in (int, float) and (default is None or np.any(default == -1))
        if not _is_off(value) or is_own_zero:
            acting.append(f"{name} = {value}" + ("" if name in vars(oq) else " (its default)"))
        elif not _is_off(default):
            turned_off.append(name)
    if acting:
        raise applying.refusal(
            f"the job has {listing(acting)}, which no verified engine has. We cannot tell whether "
            "such a setting merges or moves ruptures, or changes their motions",
            "Remove it or turn it off",
        )
    text = (
        f"No verified engine has {listing(turned_off)}. The job's value is taken to turn it off: "
        "make sure in the engine's manual that it does."
    )
    return [Notice("unknown-setting", text)] if turned_off else []
