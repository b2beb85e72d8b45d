"""The cost of tables, fits and random vibration theory."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
from pyrvt.motions import RvtMotion
from pyrvt.peak_calculators import BooreThompson2015

from benchmarks.measure import SITE_1, cost, verdict
from oq_nonergodic import response_spectrum
from oq_nonergodic.model import french
from oq_nonergodic.spectra import seismology
from oq_nonergodic.spectra.converter import ergodic_power
from oq_nonergodic.workflows.tables.backbones import ergodic_spectrum

_PERIODS = ["PGA", *(f"SA({period})" for period in (0.05, 0.1, 0.2, 0.3, 0.5, 1, 2, 5, 10))]


def tables(folder: Path, data: Path) -> None:
    """Whole `tables` commands for one site and 100 realizations."""

    def build(model: str, site: tuple[float, ...], imts: list[str], *more: str):
        flags = [word for imt in imts for word in ("--imt", imt)]
        found = cost(
            folder,
            "oq-nonergodic",
            "tables",
            "--model",
            model,
            "--site",
            *site,
            *flags,
            *more,
            "-o",
            "t.hdf5",
        )
        print(
            f"{model}, {len(imts)} IMTs: {found}, file "
            f"{(folder / 't.hdf5').stat().st_size / 1e6:.0f} MB"
        )
        return found

    verdict("2 frequencies, s", build("france", SITE_1, ["EAS(5)", "EAS(1)"]).seconds, 10, 3)
    verdict(
        "52 frequencies, s",
        build("france", SITE_1, [f"EAS({f})" for f in french.published()]).seconds,
        90,
        20,
    )
    backbone = "--backbone", "AbrahamsonEtAl2014"
    for model, site, shape in (
        ("france", SITE_1, ()),
        ("california", (-122.273, 37.8715, 400), ("--spectral-shape", "BA18")),
    ):
        found = build(model, site, _PERIODS, *backbone, *shape)
        verdict(f"{model}, 10 periods, s", found.seconds, 60)
        verdict(f"{model}, 10 periods, GB", found.megabytes / 1000, 2)


def fits(folder: Path, data: Path) -> None:
    """The French fit with cells and hyperparameters, and with ten times the records."""
    rows = pd.read_csv(data / "france_5hz" / "residuals.csv")
    noise = np.random.default_rng(0).normal(0, 0.5, 10 * len(rows))
    pd.concat([rows] * 10).assign(Total_residual=lambda more: more.Total_residual + noise).to_csv(
        folder / "ten.csv", index=False
    )
    options = (
        "--backbone",
        "SungAbrahamson2020",
        "--column",
        "residual_EAS(5)=Total_residual",
        "--repeats",
        "keep",
        "-o",
        "m.hdf5",
    )
    french = data / "france_5hz" / "residuals.csv"
    with_page = cost(folder, "oq-nonergodic", "fit", french, *options)
    once, tenfold = (
        cost(folder, "oq-nonergodic", "fit", path, *options, "--no-page")
        for path in (french, "ten.csv")
    )
    verdict("French fit, s", once.seconds, 120, 30)
    verdict("French fit, GB", once.megabytes / 1000, 2)
    verdict("French fit with its page, s", with_page.seconds, 120, 30)
    verdict("ten times the records, time ratio", tenfold.seconds / once.seconds, 3)


def rvt(folder: Path, data: Path) -> None:
    """Our response spectra beside pyrvt's, for M 3 to 8, 5 to 300 km and 0.01 to 10 s."""
    mag, rrup = (
        axis.ravel() for axis in np.meshgrid(np.linspace(3, 8, 21), np.geomspace(5, 300, 20))
    )
    periods, vs30, frequencies = (
        np.geomspace(0.01, 10, 50),
        np.full(len(mag), 760.0),
        seismology.FREQUENCIES,
    )
    amplitudes = np.sqrt(ergodic_power(ergodic_spectrum("SungAbrahamson2020"), mag, rrup, vs30))
    duration = seismology.abrahamson_silva_1996(mag, rrup, vs30)
    response_spectrum(frequencies, amplitudes[:1], periods, 6, 30, 5)  # tabulates the peak factor
    times = [time.perf_counter()]
    ours = response_spectrum(frequencies, amplitudes, periods, mag, rrup, duration)
    times.append(time.perf_counter())
    theirs = [
        RvtMotion(
            frequencies, row, seconds, peak_calculator=BooreThompson2015("wna", m, r)
        ).calc_osc_accels(1 / periods)
        for row, m, r, seconds in zip(amplitudes, mag, rrup, duration, strict=True)
    ]
    own, other = np.diff([*times, time.perf_counter()]) / ours.size * 1e6
    print(f"per oscillator: {own:.2f} µs, pyrvt {other:.0f} µs, {other / own:.0f} times as fast")
    verdict("time over pyrvt's", own / other, 1 / 30)
    verdict("largest difference, %", 100 * np.abs(ours / theirs - 1).max(), 0.5)
