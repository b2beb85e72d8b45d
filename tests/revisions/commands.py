"""The commands that `make unchanged` runs, in groups that do not depend on one another.

Each one whose output is named "refused" must fail, and all the others must succeed.
"""

SITE = "--site 5.7664 43.6748 2100"
NEAR = "--max-distance 60 --realizations 30"
NINE = f"{SITE} --max-distance 60 --nine-branches"
FRANCE = f"tables --model france {SITE} {NEAR}"
SPECTRA = "--imt PGA --imt SA(1) --backbone AbrahamsonEtAl2014 --magnitude-range 4 7.5"
REGIONS = "--source-regions regions.geojson --site-regions regions.geojson"
EAS = "--backbone BaylessAbrahamson2018"
KOTHA = "kotha/synthetic_flatfile.csv --backbone KothaEtAl2020"
HAZ45 = " ".join(f"verification/points_gr/haz45/adj_M{mag}.txt" for mag in "5678")
IMPORT = f"import-haz45 {HAZ45} --magnitudes 5 6 7 8 --imt SA(0.2) --backbone AbrahamsonEtAl2014"
FOURIER_FITS = f"""
fit spectra.csv {EAS} -o sung.hdf5
fit spectra.csv {EAS} --imt EAS(5) --two-step -o two_step.hdf5
fit spectra.csv {EAS} --imt EAS(1) --imt EAS(5) --preset landwehr -o landwehr.hdf5
fit spectra.csv {EAS} --imt EAS(1) --imt EAS(5) --preset kotha {REGIONS} -o regional.hdf5
fit spectra.csv --backbone SungAbrahamson2020 --imt EAS(5) --hyperparameters france -o held.hdf5
fit spectra.csv {EAS} --imt EAS(5) --two-step --hyperparameters france --without anelastic -o h.hdf5
fit {KOTHA} --preset landwehr --without event station --set rake=0 -o psa.hdf5
fit untidy.csv {EAS} --without cells --repeats first -o untidy.hdf5
update france update/synthetic_recordings.csv -o updated.hdf5
update france later.csv --imt EAS(1) --imt EAS(2) --imt EAS(5) -o added.hdf5
update sung.hdf5 later.csv --imt EAS(2) -o sung_updated.hdf5
predict added.hdf5 spectra.csv --imt EAS(3) -o added.csv
predict two_step.hdf5 untidy.csv --imt EAS(5) -o two_step.csv
predict regional.hdf5 later.csv --imt EAS(1) -o regional.csv
validate spectra.csv {EAS} --imt EAS(5) --folds 2 --splits 2 -o by_event
validate {KOTHA} --imt PGA --without cells --by station --folds 2 -o by_station
"""
FOURIER_TABLES = f"""
tables --model france {SITE} --imt EAS(5) --imt EAS(1) -o net.hdf5
{FRANCE} --imt EAS(5) --imt EAS(1) --layout parts --lookup hypocentre -o parts.hdf5
{FRANCE} --imt EAS(5) --imt EAS(0.5) --known-site-term 0.1 0.2 --seed 7 -o known.hdf5
{FRANCE} --imt EAS(5) --aleatory-site-term --sigma 5:0.6,6.5:0.5 -o aleatory.hdf5
{FRANCE} --imt EAS(5) --aleatory-site-term --sigma backbone {EAS} -o backbone.hdf5
{FRANCE} --imt EAS(5) --imt EAS(2) --independent-frequencies --spacing 0.2 -o independent.hdf5
tables --model france --station OGMA --imt EAS(5) --max-distance 40 --realizations 5 -o ogma.hdf5
tables --model france --site 5.535 45.775 750 --imt EAS(5) --imt EAS(4) {NEAR} -o nearby.hdf5
tables --model france --sites many.ini --imt EAS(5) --imt EAS(1) {NEAR} -o many.hdf5
{FRANCE} {SPECTRA} -o spectra.hdf5
{FRANCE} {SPECTRA} --aleatory-site-term -o spectra_aleatory.hdf5
{FRANCE} {SPECTRA} --aleatory-site-term --sigma published -o spectra_published.hdf5
tables --model california --site -122.3 37.9 400 {NEAR} {SPECTRA} --spectral-shape BA18 -o ca.hdf5
tables --model sung.hdf5 {SITE} {NEAR} {SPECTRA} --psa-residuals psa.csv -o shifted.hdf5
tables --model landwehr.hdf5 {SITE} {NEAR} {SPECTRA} --sigma 0.5 -o landwehr_spectra.hdf5
tables --model psa.hdf5 {SITE} {NEAR} --imt PGA --imt SA(1) -o psa_table.hdf5
tables --model two_step.hdf5 {SITE} {NEAR} --imt EAS(5) -o two_step_table.hdf5
tables --model regional.hdf5 {NINE} --imt EAS(5) --imt EAS(1) -o nine.hdf5
tables --model added.hdf5 {SITE} {NEAR} --imt EAS(5) --imt EAS(3) --imt EAS(1) -o added_table.hdf5
tables --model added.hdf5 {SITE} {NEAR} {SPECTRA} -o added_spectra.hdf5
{IMPORT} --sigma ASK14 --shift 0.1 -o imported.hdf5
export-haz45 imported.hdf5 -o exported
export-haz45 spectra.hdf5 --imt PGA --magnitudes 4 5 6 7 -o exported_spectra
{FRANCE} --imt PGA -o refused.hdf5
{FRANCE} --imt PGA --imt EAS(5) --backbone AbrahamsonEtAl2014 -o refused.hdf5
{FRANCE} --imt EAS(5) --spectral-shape BA18 -o refused.hdf5
{FRANCE} --imt EAS(50) -o refused.hdf5
tables --model france {NINE} --imt EAS(5) -o refused.hdf5
{FRANCE} --imt EAS(5) --sigma published -o refused.hdf5
tables --model france {NINE} {SPECTRA} -o refused.hdf5
{FRANCE} {SPECTRA} --imt SA(20) -o refused.hdf5
"""
DESCRIBED = "france sung two_step regional added net many nearby shifted added_table nine imported"
#: By table: the job that reads it, the options of its tree, and those of its run.
RUNS = {
    "net": ("one.ini", "", ""),
    "parts": ("one.ini", "--marginal", ""),
    "nine": ("one.ini", "", ""),
    "added_table": ("one.ini", "--mixture", "--no-fast"),
    "many": ("many.ini", "", ""),
    "landwehr_spectra": ("spectra.ini", "", ""),
    "psa_table": ("spectra.ini", "", "--return-periods 100 1000"),
}


CRUSTAL = "--backbone BooreEtAl2014"
SOIL = f"--site 5.7664 43.6748 800 {NEAR}"
FEW = "--realizations 20 --spacing 0.25"
PATHS = f"""
fit psa.csv {CRUSTAL} --imt PGA --imt SA(1) --preset paths -o paths.hdf5
fit psa.csv {CRUSTAL} --imt PGA --sigma-by-magnitude --without cells --no-page -o tapered.hdf5
update paths.hdf5 later_psa.csv --imt PGA --imt SA(1) -o updated.hdf5
update paths.hdf5 psa.csv --imt PGA --imt SA(1) -o refused.hdf5
predict updated.hdf5 psa.csv --imt PGA --imt SA(1) -o predicted.csv
validate psa.csv {CRUSTAL} --imt PGA --preset paths --compare sung --folds 2 -o compared
validate psa.csv {CRUSTAL} --imt PGA --preset paths --test-from 5.5 --no-page -o large
validate psa.csv {CRUSTAL} --imt PGA --preset paths --compare kotha -o refused
info paths.hdf5
info tapered.hdf5
tables --model paths.hdf5 {SOIL} --imt PGA --imt SA(1) --imt SA(0.5) -o patches.hdf5
tables --model paths.hdf5 {SOIL} --imt PGA --backbone AkkarEtAlRjb2014 -o other.hdf5
tables --model paths.hdf5 {SOIL} --imt PGA --backbone AkkarEtAlRjb2014 --same-terms -o same.hdf5
tables --model updated.hdf5 --station station3 {NEAR} --imt PGA -o station.hdf5
tables --model paths.hdf5 {SOIL} --imt PGA --aleatory-site-term -o aleatory.hdf5
tables --model paths.hdf5 {SOIL} --imt PGA --site-terms periods.csv -o own.hdf5
tables --model tapered.hdf5 {SOIL} --imt PGA -o tapered_table.hdf5
tables --model paths.hdf5 {SOIL} --imt PGA --layout parts -o refused.hdf5
info patches.hdf5
info other.hdf5
export-haz45 patches.hdf5 --imt PGA -o exported
convert convert/small.ini --model paths.hdf5 {FEW} -o converted
run converted/job.ini -o run
run converted/job.ini --no-fast --no-report -o stock
"""
NEW_ZEALAND = """
info new_zealand
convert new_zealand/small.ini --model new_zealand --realizations 20 -o converted
info converted/table_new_zealand.hdf5
run converted/job.ini -o run
report run --return-periods 1000 -o again
"""
AVERAGE = "--imt AvgSA(0.5) --backbone Weatherill2024ESHM20AvgSA"
WHOLE = "--site-terms-replace whole"
SITE_TERMS = f"""
{FRANCE} --imt EAS(5) --imt EAS(2) --site-terms frequencies.csv -o specific.hdf5
{FRANCE} --imt EAS(5) --site-terms frequencies.csv {WHOLE} --layout parts -o whole.hdf5
{FRANCE} {SPECTRA} --site-terms frequencies.csv {WHOLE} -o through_rvt.hdf5
{FRANCE} {SPECTRA} --site-terms periods.csv --fourier-variance -o by_period.hdf5
{FRANCE} --imt EAS(0.2) --site-terms periods.csv -o refused.hdf5
tables --model france {SOIL} {AVERAGE} -o average.hdf5
fit {KOTHA} --without cells --no-page -o psa.hdf5
tables --model psa.hdf5 {SOIL} --imt SA(0.5) --site-terms periods.csv -o between.hdf5
tables --model psa.hdf5 {SOIL} {AVERAGE.replace("0.5", "0.6")} -o fitted_average.hdf5
info whole.hdf5
info through_rvt.hdf5
info average.hdf5
info fitted_average.hdf5
convert convert/small.ini --model france --site-terms periods.csv {WHOLE} {FEW} -o converted
run converted/job.ini -o run
"""
INDIRECT = 'gsim=[GmpeIndirectAvgSA]\ngmpe_name="AkkarEtAlRjb2014"\ncorr_func="baker_jayaram"'
AVERAGE_JOB = [
    f"convert convert/average.ini --model psa.hdf5 --param '{INDIRECT}' {FEW} -o averaged",
    "run averaged/job.ini -o run_averaged",
]
SMALL = "convert convert/small.ini"
STABLE = '"Stable Shallow Crust"'
CONVERT = f"""
{SMALL} --model france {FEW} -o tied
run tied/job.ini -o run_tied
report run_tied -o from_folder
report 1 --return-periods 100 5000 -o from_datastore
run tied/job.ini --no-fast --param number_of_logic_tree_samples=12 -o run_stock
{SMALL} --model null -o null
run null/job.ini -o run_null
report run_tied run_null -o combined
{SMALL} --model france --trt {STABLE} --marginal --keep-settings {FEW} -o marginal
run marginal/job.ini -o run_marginal
{SMALL} --model null --model {STABLE}=france {FEW} -o mixed
{SMALL} --model france --trt Mantle -o refused
{SMALL} --model null --sigma 0.5 -o refused
convert convert/amplified.ini --model france --known-site-term 0 0 {FEW} -o amplified
run amplified/job.ini -o run_amplified
convert convert/events.ini --model france --marginal {FEW} -o events
run events/job.ini -o run_events
"""


def _fourier():
    yield from (FOURIER_FITS + FOURIER_TABLES).splitlines()
    for name in DESCRIBED.split():
        yield f"info {name}" + ("" if name == "france" else ".hdf5")
    for table, (job, tree_options, run_options) in RUNS.items():
        yield f"logic-tree {table}.hdf5 {tree_options} -o tree.xml"
        yield f"run {job} {run_options} -o run_{table}"
    yield "report run_net run_nine --weights 0.3 0.7 -o combined"


GROUPS = {
    name: list(filter(None, lines))
    for name, lines in {
        "fourier": _fourier(),
        "paths": PATHS.splitlines(),
        "new_zealand": NEW_ZEALAND.splitlines(),
        "site_terms": SITE_TERMS.splitlines() + AVERAGE_JOB,
        "convert": CONVERT.splitlines(),
    }.items()
}
