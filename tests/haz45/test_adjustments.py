"""Importing and exporting HAZ45's adjustment files."""

import numpy as np
import pytest

import oq_nonergodic
from oq_nonergodic import (
    InputError,
    TableOptions,
    export_haz45,
    import_haz45,
    read_table,
)
from oq_nonergodic.resources import DEMO_JOBS
from oq_nonergodic.tables.lookup import look_up_points
from tests.helpers import SITE_1, make_table, ramp

CASES = DEMO_JOBS / "verification"
FRENCH = CASES / "french_site1_5hz"
MAGNITUDES = [5, 6, 7, 8]


def files(case):
    return [case / "haz45" / f"adj_M{mag}.txt" for mag in MAGNITUDES]


def imported(paths, magnitudes=(6,), **options):
    return import_haz45(paths, magnitudes, "EAS(5)", "SungAbrahamson2020", 0.59, **options)


def formula(lon, lat, mag):
    """The French case's adjustment, with axes (realization, position), from its description."""
    u, v, k = (lon - SITE_1[0]) / 2, (lat - SITE_1[1]) / 2, np.arange(1, 5)[:, None]
    wave = 0.5 * np.sin(2 * np.pi * u + 1.3 * k) * np.cos(2 * np.pi * v / 0.7 + 0.9 * k)
    return 0.1 * (k - 2.5) + wave + 0.3 * v + 0.1 * (-1) ** k * (mag - 6) + 0.04 * (mag - 6) ** 2


def test_import_is_bilinear_in_space_and_linear_in_magnitude():
    table = imported(files(FRENCH)[::-1], MAGNITUDES[::-1])

    def at(lon, lat, mag):
        return look_up_points(
            table, 0, "EAS(5)", np.array([lon]), np.array([lat]), mag
        ).realizations(0)[:, 0]

    corners = np.array([5.1, 5.3, 5.1, 5.3]), np.array([43.1, 43.1, 43.3, 43.3])
    weights = np.outer([0.1, 0.9], [0.25, 0.75]).ravel()  # in the north-east, where HAZ45 errs
    np.testing.assert_allclose(
        at(5.25, 43.28, 6.25),
        (0.75 * formula(*corners, 6) + 0.25 * formula(*corners, 7)) @ weights,
        atol=1e-5,
    )
    np.testing.assert_allclose(
        at(4.21, 42.41, 4.0), formula(4.3, 42.5, 5)[:, 0], atol=1e-5
    )  # constant to the edges
    np.testing.assert_allclose(at(4.3, 42.5, 8.0), formula(4.3, 42.5, 8)[:, 0], atol=1e-5)
    with pytest.raises(InputError, match="outside the grid"):
        at(4.19, 43, 6)


def test_transposed_and_shifted_rows_are_placed_by_their_coordinates(tmp_path, caplog):
    site, header, titles, *rows = files(FRENCH)[1].read_text().splitlines()
    rows.sort(key=lambda row: [float(cell) for cell in row.split()[1:3]])
    (tmp_path / "a.txt").write_text(
        "\n".join([site, header.replace("4.2000 42.4000", "4.3 42.5"), titles, *rows])
    )
    found, expected = imported([tmp_path / "a.txt"]), imported([files(FRENCH)[1]])
    np.testing.assert_array_equal(found.values, expected.values)
    assert (found.grid.west[0], found.grid.south[0]) == pytest.approx((4.3, 42.5))
    assert "not in HAZ45's order" in caplog.text and "-0.50 cells east" in caplog.text
    assert not np.array_equal(
        imported([tmp_path / "a.txt"], by_position=True).values, expected.values
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: text.replace("\n2 4.5000", "\n2 4.3000"), "do not form the header's"),
        (lambda text: text.replace("\n2 4.5000", "\n2 4.5000 nan"), "line 5"),
        (lambda text: "My adjustments\n" + text, "line 1"),
        (lambda text: text.replace("5.7664", "5.9"), "differ in their site"),
    ],
)
def test_bad_adjustment_files(tmp_path, change, message):
    (tmp_path / "a.txt").write_text(change(files(FRENCH)[0].read_text()))
    with pytest.raises(InputError, match=message):
        imported([tmp_path / "a.txt", files(FRENCH)[1]], [5, 6])


@pytest.mark.parametrize(
    "sigma", ["0", "-1", "nan", "0,59", "6:0.5,5:0.6", "5:0.5,6:0.3:0.4", "ASK14", ""]
)
def test_bad_sigmas(sigma):
    with pytest.raises(InputError, match="sigma"):
        import_haz45(files(FRENCH), MAGNITUDES, "EAS(5)", "SungAbrahamson2020", sigma)


def test_export_gives_back_haz45s_own_files(tmp_path):
    for ours, theirs in zip(
        export_haz45(FRENCH / "nonerg.hdf5", tmp_path), files(FRENCH), strict=True
    ):
        for lines in ({"max_rows": 1}, {"skiprows": 1, "max_rows": 1}, {"skiprows": 3}):
            np.testing.assert_allclose(
                np.loadtxt(ours, **lines), np.loadtxt(theirs, **lines), atol=1e-9
            )


def test_a_built_table_is_exported_within_the_limits_or_refused(site1_table, tmp_path):
    with pytest.raises(InputError, match="79 by 57 nodes.*spacing=0.2"):
        export_haz45(site1_table, tmp_path, "EAS(5)")
    with pytest.raises(InputError, match="realizations=100"):
        export_haz45(make_table(tmp_path / "t.hdf5", ramp, 101), tmp_path)
    with pytest.raises(InputError, match="exactly 4"):
        export_haz45(FRENCH / "nonerg.hdf5", tmp_path, magnitudes=[5, 6])
    options = TableOptions(spacing=0.2, independent_frequencies=True)
    built = oq_nonergodic.build_tables("france", [SITE_1], ["EAS(1)"], tmp_path / "t.hdf5", options)
    back = imported(export_haz45(tmp_path / "t.hdf5", tmp_path), MAGNITUDES)
    nodes = built.grid.position(np.zeros(built.grid.nodes, int), np.arange(built.grid.nodes))
    for mag in (5, 6, 7, 8):
        found = (look_up_points(t, 0, t.imts[0], *nodes, mag) for t in (back, built))
        np.testing.assert_allclose(*(one.realizations(0) for one in found), atol=1e-5)


@pytest.mark.parametrize(
    "table", sorted(CASES.glob("*/*.hdf5")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_the_verification_tables_are_their_imported_files(table):
    shift = -0.1 if table.stem == "mixture" else 0
    np.testing.assert_allclose(
        read_table(table).values,
        imported(files(table.parent), MAGNITUDES).values + shift,
        atol=1e-6,
    )
