"""Each field of the options changes the result, and is refused where it cannot."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import oq_nonergodic
from oq_nonergodic import InputError, Reading, Specification, TableOptions, build_tables, convert
from oq_nonergodic.building import domain
from oq_nonergodic.cli import main
from oq_nonergodic.fitted.prediction import mean_adjustments
from oq_nonergodic.workflows.models.fitting import read_fit_inputs
from tests import synthetic
from tests.helpers import ACTIVE, SITE_1, STABLE, write_job, write_tree
from tests.records.reading import CLEAN, FAULTS, read

BOORE = "BooreEtAl2014"
SMALL = {"realizations": 2, "max_distance": 10}
SITE = "--site 5.7664 43.6748 2100 --max-distance 10"
FOURIER = f"tables --model fourier.hdf5 {SITE}"
NULL, FIT = "convert job.ini --model null", "fit rows.csv --backbone none --no-page"


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """A job, recordings, and small models: of PGA and SA(1), and of two frequencies of EAS."""
    folder = tmp_path_factory.mktemp("inputs")
    rows = synthetic.with_residuals(synthetic.network(0, 8, 8), 1)
    residuals = rows.pop("residual_EAS(5)")
    fourier = rows.assign(**{"residual_EAS(1)": residuals, "residual_EAS(5)": 0.9 * residuals})
    flatfile = synthetic.save(fourier, folder / "fourier.csv")
    oq_nonergodic.fit(flatfile, "SungAbrahamson2020", folder / "fourier.hdf5", with_page=False)
    rows = rows.assign(**{"residual_PGA": residuals, "residual_SA(1)": 0.9 * residuals})
    flatfile = synthetic.save(rows, folder / "rows.csv")
    regions = synthetic.quadrants(folder / "regions.geojson")
    kotha = Specification("kotha", source_regions=regions, site_regions=regions)
    for model in (Specification(), Specification("paths"), kotha):
        oq_nonergodic.fit(flatfile, BOORE, folder / f"{model.preset}.hdf5", model, with_page=False)
    levels = {"intensity_measure_types_and_levels": '{"PGA": [0.1]}'}
    write_job(folder, {ACTIVE: ["point"], STABLE: ["simple"]}, maximum_distance=30, **levels)
    write_tree(folder, {ACTIVE: [(BOORE, 1)], STABLE: [(BOORE, 1)]})
    (folder / "terms.csv").write_text("imt,mean,sd\nPGA,0.3,0.1\nSA(1),0.3,0.1\n")
    return folder


@pytest.fixture(autouse=True)
def _among_the_inputs(inputs, monkeypatch):
    monkeypatch.chdir(inputs)


def field_names(kind):
    return [field.name for field in dataclasses.fields(kind) if field.compare]


def numbers_of(table):
    """Return what decides a table's hazard and its layout, without its record of the options."""
    maps = oq_nonergodic.adjustment_maps(table, magnitude=6.0)["adjustment"].to_numpy()
    arrays = maps, table.sigma.phi, table.magnitudes
    return table.lookup, table.mean is None, *(np.asarray(one).tolist() for one in arrays)


DIRECT, RVT = ("sung.hdf5", ["PGA", "SA(1)"], None), ("fourier.hdf5", ["PGA"], BOORE)
#: By field: its value, the model, IMTs and backbone where it acts, and the options that it needs.
TABLE_FIELDS = {
    "realizations": (3, DIRECT, {}),
    "seed": (0, DIRECT, {}),
    "known_site_term": ((0, 0), DIRECT, {}),
    "aleatory_site_term": (True, DIRECT, {}),
    "max_distance": (40, DIRECT, {}),
    "spacing": (0.05, DIRECT, {}),
    "lookup": ("hypocentre", DIRECT, {"spacing": 1}),
    "layout": ("parts", DIRECT, {}),
    "sigma": (0.55, DIRECT, {}),
    "nine_branches": (True, ("kotha.hdf5", ["PGA"], None), {"realizations": 9}),
    "independent_frequencies": (True, DIRECT, {}),
    "magnitude_range": ((5.5, 6.5), RVT, {"magnitude_range": (5, 6.5)}),
    "stations": (["station0"], DIRECT, {}),
    "same_terms": (True, ("paths.hdf5", ["PGA"], "AkkarEtAlRjb2014"), {}),
    "fourier_variance": (True, RVT, {"magnitude_range": (5.5, 6.5)}),
    "keep_total_variance": (True, DIRECT, {"sigma": 0.3}),
    "site_terms": ("terms.csv", DIRECT, {}),
    "site_terms_replace": ("whole", DIRECT, {"known_site_term": (0, 0)}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", field_names(TableOptions))
def test_each_option_of_a_table_changes_it(name):
    value, (model, imts, backbone), needed = TABLE_FIELDS[name]
    station = pd.read_csv("rows.csv").query("station_id == 'station0'").iloc[0]
    site = station.station_lon + 0.01, station.station_lat, station.vs30
    without, with_it = (
        build_tables(model, [site], imts, None, TableOptions(**choices), backbone=backbone)
        for choices in (SMALL | needed, SMALL | needed | {name: value, "explicit": name})
    )
    with pytest.raises(AssertionError):
        np.testing.assert_equal(numbers_of(with_it), numbers_of(without))


KOTHA = {"preset": "kotha", "without": ["source_region", "anelastic_region"]}
SPECIFICATION_FIELDS = {
    "preset": ("landwehr", {}),
    "without": ("cells", {}),
    "free": ("e1", KOTHA),
    "cell_size": (0.5, {}),
    "metric": ("degrees", {}),
    "two_step": (True, {}),
    "hyperparameters": ("sung.hdf5", {}),
    "sigma_by_magnitude": (True, {}),
    "fade_constants": (True, {}),
    "source_regions": ("nine.geojson", {"preset": "kotha", "hyperparameters": "kotha.hdf5"}),
    "site_regions": ("nine.geojson", {"preset": "kotha", "hyperparameters": "kotha.hdf5"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", field_names(Specification))
def test_each_option_of_a_model_changes_what_is_fitted(name):
    def fitted(**choices):
        settings, _ = read_fit_inputs("rows.csv", BOORE, Specification(**choices), Reading())
        regions = {index: len(one.names) for index, one in settings.structure.regions.items()}
        structure = dataclasses.replace(settings.structure, regions=regions)
        return structure, settings.two_step, list(settings.held)

    synthetic.quadrants(Path("nine.geojson"), splits=3)
    value, needed = SPECIFICATION_FIELDS[name]
    assert fitted(**needed | {name: value}) != fitted(**needed)


def test_the_polygons_that_are_not_given_stay_those_of_the_held_model():
    nine = synthetic.quadrants(Path("nine.geojson"), splits=3)
    model = Specification("kotha", hyperparameters="kotha.hdf5", site_regions=nine)
    regions = read_fit_inputs("rows.csv", BOORE, model, Reading())[0].structure.regions
    assert (len(regions["source_region"].names), len(regions["site_region"].names)) == (4, 9)


FIRST = CLEAN.index == 0
#: By field: its value, and columns that give it something to act on.
READING_FIELDS = {
    "columns": ({"vs30": "other"}, {"other": 555}),
    "defaults": ({"vs30": 555}, {"vs30": CLEAN.vs30.mask(CLEAN.station_id == CLEAN.station_id[0])}),
    "imts": ("PGA", {"SA(0.1)": CLEAN.PGA}),
    "unit": ("g", {"PGA": None, "PGA (%g)": 4 * CLEAN.PGA}),
    "residuals": (True, {}),
    "periods": ("SA", {"T00p100": CLEAN.PGA}),
    "repeats": ("first", {}),
    "allow_offset": (True, {"PGA": 20 * CLEAN.PGA}),
    "where": ("rrup<50", {}),
    "sheet": ("Vertical", {}),
    "component": ("larger", {}),
    "usable_factor": (0.1, {"SA(0.1)": CLEAN.PGA, "highpass": np.where(FIRST, 2, 0.001)}),
    "point_source_up_to": (0, {"rrup": CLEAN.rrup.mask(FIRST), "repi": CLEAN.rjb}),
    "keep_outliers": (True, {"PGA": CLEAN.PGA.mask(FIRST, 1000 * CLEAN.PGA)}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", field_names(Reading))
def test_each_option_of_reading_changes_the_records_or_the_refusal(name, tmp_path):
    def outcome(**options):
        try:
            found = read(rows, tmp_path, **options)
        except InputError:
            return None
        return found.records.join(found.values).to_csv()

    value, columns = READING_FIELDS[name]
    rows = CLEAN.filter(regex=r"^(?!SA)").assign(**columns).dropna(axis=1, how="all")
    rows = pd.concat([rows, rows[-1:].assign(**rows[-1:].filter(like="PGA") * 1.1)])
    with_it = outcome(**{name: value})
    assert with_it != outcome() and (with_it is None) == (name == "sheet")  # text has no sheets


REGIONAL = "--preset kotha --source-regions regions.geojson --site-regions regions.geojson"
REFUSED = [
    *(
        (NULL, option)
        for option in (
            *("--sigma 0.55", "--known-site-term 0 0", "--site-terms terms.csv", "--station OGMA"),
            *("--realizations 5", "--realizations 100", "--nine-branches", "--same-terms"),
            *("--spacing 0.5", "--layout parts", "--spectral-shape BA18", "--fourier-variance"),
            "--magnitude-range 3 8.5",
        )
    ),
    ("convert job.ini --model sung.hdf5", "--spectral-shape BA18"),
    ("convert job.ini --model sung.hdf5", "--magnitude-range 5 7"),
    ("convert job.ini --model fourier.hdf5", "--layout net"),
    (f"{FOURIER} --imt EAS(5)", "--spectral-shape BA18"),
    (f"{FOURIER} --imt EAS(5)", "--magnitude-range 3 8.5"),
    (f"{FOURIER} --imt EAS(5)", "--same-terms"),
    (f"{FOURIER} --imt PGA --backbone {BOORE}", "--layout net"),
    (f"tables --model sung.hdf5 {SITE} --imt PGA", "--fourier-variance"),
    (f"tables --model sung.hdf5 {SITE} --imt SA(0.5)", "--layout net"),
    (f"tables --model paths.hdf5 {SITE} --imt PGA", "--layout parts"),
    (f"tables --model kotha.hdf5 {SITE} --imt PGA --nine-branches", "--realizations 100"),
    (f"{FIT} --preset landwehr", "--cell-size 0.5"),
    (f"{FIT} --without cells", "--cell-size 0.5"),
    (f"{FIT} {REGIONAL}", "--metric degrees"),
    (FIT, "--unit gal"),
    (f"fit {FAULTS / 'clean.csv'} --backbone none --residuals", "--unit gal"),
    (FIT, "--period-columns EAS"),
]


@pytest.mark.parametrize(("line", "option"), REFUSED)
def test_a_command_refuses_an_option_that_cannot_act(line, option, tmp_path, capsys):
    assert main([*line.split(), *option.split(), "-o", str(tmp_path / "out")]) == 2
    message = capsys.readouterr().err.splitlines()[-1]
    assert message.startswith(f"error: {option.split()[0]}") and "does nothing here" in message
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{FOURIER} --imt EAS(5) --unit gal --set rake=0", "no flatfile for --set, --unit"),
        (f"{FIT} --cell-size 0", "The cell size is 0"),
        (f"{FIT} --free site --hold site", "--free fits site"),
        (f"{FIT} --set event_depth=5 hypo_depth=9", "as event_depth and as hypo_depth"),
        (f"{FIT} --column SA(1)=rjb residual_SA(1.0)=rrup", "as SA(1) and as residual_SA(1.0)"),
        (f"{FIT} --site-regions regions.geojson", "No term uses --site-regions"),
        (f"{FIT} --hyperparameters sung.hdf5 --metric degrees", "Drop --metric"),
        ("validate rows.csv --backbone none --preset landwehr --cell-size 1", "does nothing"),
    ],
)
def test_other_refusals(line, message, tmp_path, capsys):
    assert main([*line.split(), "-o", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err


def test_a_request_that_holds_anyway_is_no_mistake(tmp_path, capsys):
    holding = "--seed 1 --realizations 1 --sigma backbone --aleatory-site-term --lookup closest"
    nine = f"tables --model kotha.hdf5 {SITE} --imt PGA --nine-branches --seed 1 --layout net"
    for number, line in enumerate([f"{NULL} {holding}", f"{nine} --independent-frequencies"]):
        assert main([*line.split(), "-o", str(tmp_path / str(number))]) == 0
    assert "does nothing" not in capsys.readouterr().err


def test_convert_takes_an_option_that_acts_on_one_of_its_tables(tmp_path):
    models = ["--model", f"{ACTIVE}=sung.hdf5", "--model", f"{STABLE}=null"]
    options = ["--sigma", "0.55", "--realizations", "2", "-o", str(tmp_path)]
    assert main(["convert", "job.ini", *models, *options]) == 0
    real, null = (oq_nonergodic.read_table(tmp_path / f"table_{n}.hdf5") for n in ("sung", "null"))
    assert real.sigma.phi.item() == 0.55 and null.sigma.kind == "backbone"


@pytest.mark.slow
def test_convert_gives_a_spectral_shape_and_a_range_to_the_table_that_takes_them(tmp_path):
    models, path = {ACTIVE: "sung.hdf5", STABLE: "fourier.hdf5"}, tmp_path / "table_fourier.hdf5"
    shape = "[SungAbrahamson2020]"  # quick, and spelled unlike the model's own
    for choices, expected in (({}, [2.5, 9.5]), ({"magnitude_range": (3, 8.5)}, [3, 8.5])):
        convert("job.ini", models, tmp_path, TableOptions(2, **choices), shape=shape)
        table = oq_nonergodic.read_table(path)
        assert table.magnitudes[[0, -1]].tolist() == expected
        assert table.about["spectral_shape"] == shape


def test_python_refuses_another_hazard_and_warns_of_another_form(tmp_path, caplog):
    with pytest.raises(InputError, match='sigma does nothing here: model="null"'):
        convert("job.ini", "null", tmp_path, TableOptions(sigma=0.55))
    convert("job.ini", "sung.hdf5", tmp_path, TableOptions(2, max_distance=50, same_terms=True))
    assert "--max-distance does nothing here: the job sets" in caplog.text
    assert "--same-terms does nothing here" in caplog.text
    assert oq_nonergodic.read_table(tmp_path / "table_sung.hdf5").about["max_distance"] == 30


@pytest.mark.parametrize(
    ("models", "message"),
    [
        ({"*": "sung.hdf5", ACTIVE: "null", STABLE: "null"}, "without a region does nothing"),
        ({ACTIVE: "sung.hdf5", ACTIVE.lower(): "null"}, "names a region twice"),
    ],
)
def test_convert_loses_no_model(tmp_path, models, message):
    with pytest.raises(InputError, match=message):
        convert("job.ini", models, tmp_path)


def test_a_field_at_its_default_is_not_asked_for():
    assert not TableOptions(100, magnitude_range=[3, 8.5], stations=[]).asked_for
    assert not Reading({}, imts=[], where=[], point_source_up_to=6.5).flags
    with pytest.raises(InputError, match="explicit names sigmas"):
        TableOptions(explicit="sigmas")


def test_net_grids_that_do_not_fit_are_refused_if_the_user_insists(monkeypatch):
    monkeypatch.setattr(domain, "_MOST_BYTES", 1)
    monkeypatch.setattr(domain, "check_size", lambda size: None)
    options = TableOptions(**SMALL, layout="net", explicit="layout")
    with pytest.raises(InputError, match='layout="net". would take'):
        build_tables("sung.hdf5", [SITE_1], "PGA", options=options)


@pytest.mark.slow
def test_a_size_of_cells_may_be_for_a_compared_preset_alone():
    model, pga = Specification("landwehr", cell_size=1), Reading(imts="PGA")
    scores = oq_nonergodic.validate("rows.csv", BOORE, None, model, pga, folds=2, compare="sung")
    assert "sung" in set(scores["model"])


def test_values_that_the_parser_would_refuse_are_refused_in_python():
    for wrong in ({"repeats": "last"}, {"periods": "FAS"}):
        with pytest.raises(InputError, match="must be"):
            Reading(**wrong)
    assert Reading(periods="eas").periods == "EAS"
    with pytest.raises(InputError, match="`lookup` must be"):
        oq_nonergodic.import_haz45("a", [5], "PGA", BOORE, 0.5, lookup="hypocenter")


def test_a_table_has_no_constants_to_solve_for():
    with pytest.raises(InputError, match="every_constant=True is for a model"):
        oq_nonergodic.info(FAULTS.parent / "formats" / "table_v5_net.hdf5", every_constant=True)


def test_psa_residuals_are_not_fitted_at_an_imt_that_the_reading_leaves_out():
    more = {"backbone": BOORE, "psa_residuals": "rows.csv", "reading": Reading(imts="PGA")}
    with pytest.raises(InputError, match=r"leave out SA\(1"):
        build_tables("fourier.hdf5", [SITE_1], ["PGA", "SA(1)"], **more)


def test_predict_gives_each_of_several_imts_as_it_does_alone(tmp_path):
    def predicted(*imts):
        words = ["predict", "sung.hdf5", "rows.csv", "--where", "rrup<100"]
        assert main([*words, *(f"--imt={imt}" for imt in imts), "-o", str(tmp_path / "p.csv")]) == 0
        return pd.read_csv(tmp_path / "p.csv")

    both = predicted("SA(1)", "PGA")
    assert list(both["imt"].unique()) == ["SA(1)", "PGA"] and both["note"].notna().any()
    for imt, rows in both.groupby("imt"):
        alone = predicted(imt)
        pd.testing.assert_frame_equal(rows.drop(columns="imt").reset_index(drop=True), alone)


def test_predict_names_the_options_for_motions(caplog):
    reading = Reading({"PGA": "rjb"}, repeats="first", where="mag>4")
    oq_nonergodic.predict("sung.hdf5", "rows.csv", "PGA", reading=reading)
    assert "nothing uses --repeats, --column PGA." in caplog.text


@pytest.mark.slow
def test_the_shift_of_psa_residuals_borrows_only_as_the_table_does(france, tmp_path, monkeypatch):
    """France has data at 5 Hz alone, where OGMA's term is +1.5. The prior's mean is near zero."""

    class Found(Exception):
        pass

    def stop(model, records, names, *more):
        raise Found(mean_adjustments(model, records, ["EAS(4.8)"], *more))

    def adjustment(is_independent):
        options = TableOptions(independent_frequencies=is_independent)
        with pytest.raises(Found) as found:
            build_tables(france, [SITE_1], "PGA", None, options, backbone=BOORE, psa_residuals=path)
        return found.value.args[0].mean()

    monkeypatch.setattr("oq_nonergodic.building.table_imts.psa_residuals.mean_adjustments", stop)
    rows = synthetic.network(0, 12, 1, share=1).assign(event_lon=5.6, event_lat=45.8, mag=5)
    rows = rows.assign(station_lon=5.535, station_lat=45.77394, vs30=845, rjb=6, rrup=12)
    path = synthetic.save(rows.assign(residual_PGA=0.1), tmp_path / "psa.csv")
    assert abs(adjustment(True)) < 0.05 and adjustment(False) > 1


def test_a_named_network_joins_a_named_station(tmp_path):
    rows = CLEAN.rename(columns={"station_id": "code"}).assign(owner="NZ")
    found = read(rows, tmp_path, columns={"station_id": "code", "network_code": "owner"})
    assert set(found.records.station_id) == {f"NZ.{code}" for code in rows.code}


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"lowpass": 40}, {"usable_factor": 0.5}, "no filter corners"),
        ({"highpass": np.nan}, {"usable_factor": 0.5}, "no filter corners"),
        ({"rrup": CLEAN.rrup.mask(FIRST)}, {"point_source_up_to": 9}, "cannot give rrup to 1 row"),
    ],
)
def test_options_that_lack_their_columns(tmp_path, columns, options, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN.assign(**columns), tmp_path, **options)
