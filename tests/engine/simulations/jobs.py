"""Small simulations, with a table whose realizations are known planes."""

from oq_nonergodic import logic_tree
from tests.helpers import _NRML, SITE_1, make_table, planes, ramp, write_job

SITES = [SITE_1, (6.3, 43.9, SITE_1[2]), (5.4, 43.4, SITE_1[2])]
TAU, PHI, BACKBONE = 0.2, 0.3, "BooreEtAl2014"
IMTS = ("PGA", "SA(1)")
RUPTURE = (
    '<singlePlaneRupture><magnitude>6.5</magnitude><rake>0</rake><hypocenter lon="5.9" lat="43.8" '
    f'depth="8"/>{planes((5.9, 43.7, 5.9, 43.9, 0, 15))}</singlePlaneRupture>'
)
FIELDS = {
    "intensity_measure_types_and_levels": None,
    "intensity_measure_types": "PGA, SA(1.0)",
    "truncation_level": 99,
    "sites": ", ".join(f"{lon} {lat}" for lon, lat, _ in SITES),
}
SCENARIO = FIELDS | {
    "calculation_mode": "scenario",
    "source_model_logic_tree_file": None,
    "investigation_time": None,
    "rupture_model_file": "rupture.xml",
    "number_of_ground_motion_fields": 1,
}
RISK = FIELDS | {
    "calculation_mode": "event_based_risk",
    "intensity_measure_types": None,
    "sites": None,
    "exposure_file": "exposure.xml",
    "structural_vulnerability_file": "vulnerability.xml",
    "ses_per_logic_tree_path": 20_000,
    "return_periods": "10 1000 5000 20000",
    "minimum_intensity": 1e-3,
}
SCENARIO_RISK = {
    "calculation_mode": "scenario_risk",
    "investigation_time": None,
    "ses_per_logic_tree_path": None,
    "return_periods": None,
}


def write_inputs(folder):
    """Write a rupture, assets at the first two sites, and a loss ratio of half the PGA."""
    folder.mkdir(parents=True, exist_ok=True)
    assets = "".join(
        f'<asset id="a{i}" number="1" taxonomy="t"><location lon="{lon}" lat="{lat}"/><costs>'
        f'<cost type="structural" value="1000"/></costs><tags town="town{i}"/></asset>'
        for i, (lon, lat, _) in enumerate(SITES[:2])
    )
    files = {
        "rupture.xml": RUPTURE,
        "exposure.xml": '<exposureModel id="e" category="b" taxonomySource="t"><description>e'
        '</description><conversions><costTypes><costType name="structural" type="aggregated" '
        f'unit="EUR"/></costTypes></conversions><tagNames>town</tagNames><assets> {assets}</assets>'
        "</exposureModel>",
        "vulnerability.xml": '<vulnerabilityModel id="v" assetCategory="b" lossCategory='
        '"structural"><description>v</description><vulnerabilityFunction id="t" dist="LN">'
        '<imls imt="PGA">0.002 2</imls><meanLRs>0.001 1</meanLRs><covLRs>0 0</covLRs>'
        "</vulnerabilityFunction></vulnerabilityModel>",
    }
    for name, text in files.items():
        (folder / name).write_text(_NRML.format(text))


def write_stations(folder, *imts):
    """Write a station at the last site, and return the settings that condition a job on it."""
    header = "".join(f",{imt}_VALUE,{imt}_LN_SIGMA" for imt in imts)
    (folder / "stations.csv").write_text(
        f"STATION_ID,STATION_NAME,LONGITUDE,LATITUDE,STATION_TYPE{header}\n"
        f"s,s,{SITES[2][0]},{SITES[2][1]},seismic{',0.1,0' * len(imts)}\n"
    )
    rows = (f"s{i},{lon},{lat},{vs30}\n" for i, (lon, lat, vs30) in enumerate(SITES))
    (folder / "model.csv").write_text("custom_site_id,lon,lat,vs30\n" + "".join(rows))
    return {
        "station_data_file": "stations.csv",
        "site_model_file": "model.csv",
        "sites": None,
        "reference_vs30_value": None,
        "reference_vs30_type": None,
        "reference_depth_to_1pt0km_per_sec": None,
    }


def simulation(folder, settings, realizations=40, marginal=False, function=ramp, **changes):
    write_inputs(folder)
    sigma = f"6:{TAU}:{PHI}"
    make_table(folder / "t.hdf5", function, realizations, SITES, IMTS, sigma, BACKBONE)
    logic_tree(folder / "t.hdf5", folder / "tree.xml", marginal=marginal)
    return write_job(folder, ["point"], **settings | changes)


def risk_job(folder, **changes):
    """Write a risk job without sources or GSIMs, which takes its hazard from elsewhere."""
    write_inputs(folder)
    no_trees = {"gsim_logic_tree_file": None, "source_model_logic_tree_file": None}
    return write_job(folder, ["point"], "risk.ini", **RISK | no_trees | changes)


def stored_pga(file):
    """Return the fields of the first IMT, which engine 3.23 numbers and later ones name."""
    fields = file["gmf_data"]
    return fields["PGA" if "PGA" in fields else "gmv_0"][:]
