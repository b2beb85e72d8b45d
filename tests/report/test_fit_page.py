"""The pages of `fit` and `validate`, in a real browser."""

import shutil

import numpy as np
import pandas as pd
import pytest

import oq_nonergodic
from oq_nonergodic import InputError, Reading, Specification
from oq_nonergodic.report import fit_figures
from tests.records.reading import CLEAN, ESM, FAULTS

MARKUP = "<i id=x>rows.csv"
SECTIONS = ["data", "dropped", "origins", "sigmas", "residuals", "terms"]


def shown(browser, page, folder):
    """Open a copy of a page far from its neighbours, and return its sections, images and text."""
    browser.get(shutil.copy(page, folder / "alone.html").as_uri())
    script = browser.execute_script
    assert script("return performance.getEntriesByType('resource').length") == 0
    assert script("return document.querySelectorAll('script, i, u').length") == 0
    assert script("return document.documentElement.scrollWidth <= innerWidth")
    widths = script("return [...document.images].map(image => image.naturalWidth)")
    assert min(widths) > 300
    sections = script("return [...document.querySelectorAll('h2')].map(h => h.id)")
    return sections, len(widths), script("return document.body.innerText")


def test_the_page_of_a_fit(browser, tmp_path):
    rows = pd.read_csv(FAULTS / "01_usable_esm.csv", sep=";").astype({"Mw": object})
    rows.loc[0, "Mw"] = "<u>six"
    rows.to_csv(tmp_path / MARKUP, index=False)
    model = oq_nonergodic.fit(tmp_path / MARKUP, "BooreEtAl2014", tmp_path / "model.hdf5")
    sections, images, text = shown(browser, tmp_path / "model.html", tmp_path)
    assert sections == SECTIONS and images == 7
    assert MARKUP in text and "'<u>six'" in text and "ESM 2018" in text
    assert "SA(5)\t42\t8\t37\t" in text and f"{model.fits['PGA'].phi:.3f}" in text
    oq_nonergodic.fit(
        FAULTS / "clean.csv", "BooreEtAl2014", tmp_path / "model.hdf5", with_page=False
    )
    assert not (tmp_path / "model.html").exists()


@pytest.mark.slow
def test_the_page_of_a_validation_with_regions(browser, tmp_path):
    polygons = FAULTS / "12_regions_right.geojson"
    kotha = Specification("kotha", source_regions=polygons, site_regions=polygons)
    dates = [f"{1980 + 4 * event}-01-01" for event in CLEAN["event_id"]]  # eight sequences
    CLEAN.assign(date=dates).to_csv(tmp_path / "rows.csv", index=False)
    scores = oq_nonergodic.validate(
        tmp_path / "rows.csv", "BooreEtAl2014", tmp_path, kotha, folds=2
    )
    sections, images, text = shown(browser, tmp_path / "validation.html", tmp_path)
    assert sections == ["scores", *SECTIONS] and images == 6
    for row in scores.itertuples():
        rmse = f"{row.rmse:.3f}\n({row.rmse_low:.3f} to {row.rmse_high:.3f})"
        assert f"{row.model}\t{row.records}\t{row.events}\t8\t{rmse}" in text
    assert "PGA by magnitude and distance" in text and "5 sequences has no interval" in text


def test_a_map_across_the_antimeridian_stays_narrow():
    east = {name: (CLEAN[name] + 174.4 + 180) % 360 - 180 for name in ("event_lon", "station_lon")}
    west, east = fit_figures.network(CLEAN.assign(**east)).axes[0].get_xlim()
    assert east - west < 3 and np.abs((west + east) / 2) == pytest.approx(180, abs=0.5)


@pytest.mark.parametrize("name", ["model.html", "model.records.csv"])
def test_what_goes_beside_a_model_never_replaces_an_input(tmp_path, name):
    ESM.to_csv(tmp_path / name, index=False)
    with pytest.raises(InputError, match="also an input"):
        oq_nonergodic.fit(
            tmp_path / name, "BooreEtAl2014", tmp_path / "model.hdf5", None, Reading()
        )
