"""NonErgodicGMPE on its own: its numbers, its errors, and sharing one table."""

import pickle
import shutil

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openquake.hazardlib import valid
from scipy import stats

from oq_nonergodic import InputError, TableOptions, build_tables
from oq_nonergodic.engine.gsim import cache, evaluation
from oq_nonergodic.io import seal
from tests.helpers import SITE_1, SITE_2, branch, command, compute, context, make_table, ramp


@pytest.fixture(scope="module")
def ramps(tmp_path_factory):
    path = tmp_path_factory.mktemp("ramps") / "ramps.hdf5"
    return make_table(
        path, ramp, 5, sigma="5:0.4:0.6,7:0.2:0.5", magnitudes=np.array([4.0, 6.0, 8.0])
    )


@given(st.floats(3.5, 8), st.floats(42, 45.5), st.floats(4, 8), st.integers(0, 4))
def test_median_is_the_backbones_plus_the_adjustment(ramps, lon, lat, mag, k):
    rupture = context(clon=lon, clat=lat, mag=mag, hypo_lon=4.0)
    mean, sigma, tau, phi = compute(branch(ramps, k), rupture)[:, 0]
    assert mean - compute(valid.gsim("SungAbrahamson2020"), rupture)[0, 0] == pytest.approx(
        ramp(lon, lat, k, mag), abs=1e-6
    )
    assert (tau, phi) == pytest.approx(
        (np.interp(mag, [5, 7], [0.4, 0.2]), np.interp(mag, [5, 7], [0.6, 0.5]))
    )
    assert sigma == pytest.approx(np.hypot(tau, phi))


def test_hypocentre_lookup_needs_no_closest_point(tmp_path):
    gsim = branch(make_table(tmp_path / "t.hdf5", ramp, 2, lookup="hypocentre"), 1)
    rupture = context(clon=None, clat=None, hypo_lon=6.4, hypo_lat=44.1)
    assert {"hypo_lon", "hypo_lat"} <= gsim.REQUIRES_RUPTURE_PARAMETERS
    assert (compute(gsim, rupture) - compute(valid.gsim("SungAbrahamson2020"), rupture))[
        0
    ] == pytest.approx(ramp(6.4, 44.1, 1, 6), abs=1e-6)


def test_marginal_adds_the_variance_of_the_realizations(ramps):
    values = ramp(5.9, 43.8, np.arange(5), 6)
    marginal, first = (compute(branch(ramps, k), context())[:, 0] for k in ("marginal", 0))
    assert marginal[0] - first[0] == pytest.approx(values.mean() - values[0], abs=1e-6)
    assert marginal[1:] ** 2 - first[1:] ** 2 == pytest.approx(
        values.var() * np.array([1, 0, 1]), abs=1e-6
    )


@pytest.mark.slow
def test_mean_rate_over_many_realizations_equals_the_marginal_branchs(france, tmp_path):
    build_tables(
        france, [SITE_1], ["EAS(5)"], tmp_path / "many.hdf5", TableOptions(3000, max_distance=80)
    )
    random = np.random.default_rng(0)
    ruptures = context(
        clon=random.uniform(5, 6.6, 200),
        clat=random.uniform(43.1, 44.3, 200),
        rrup=random.uniform(10, 80, 200),
    )

    def rate(realization):
        mean, sigma, *_ = compute(branch(tmp_path / "many.hdf5", realization), ruptures)
        return stats.norm.sf(np.log([[0.003], [0.02], [0.06]]), mean, sigma).mean(axis=1)

    rates = np.array([rate(k) for k in range(3000)])
    error = rates.std(axis=0) / np.sqrt(3000)  # of plain draws; stratified ones do better
    assert (np.abs(rates.mean(axis=0) - rate("marginal")) < 2 * error).all()
    assert (error < 0.1 * rate("marginal")).all()


@pytest.mark.parametrize(
    ("ruptures", "imt", "message"),
    [
        (context(), "EAS(1)", r"IMT EAS\(1\) is not in ramps.hdf5.*rebuild"),
        (context(), "SA(0.2)", r"IMT SA\(0.2\) is not in"),
        (context(SITE_2), "EAS(5)", "site .* is not in ramps.hdf5.*build a table"),
        (context(lon=[SITE_1[0], SITE_1[0] + 0.001]), "EAS(5)", "0.08 km away"),
        (context(vs30=760.0), "EAS(5)", "Vs30 of 760 m/s.*built for 2100.*rebuild"),
        (context(clon=[5.0, 8.2]), "EAS(5)", "outside the grid.*--max-distance"),
        (context(clon=None, clat=None), "EAS(5)", "clon and clat.*--lookup hypocentre"),
        (context(clon=0.0, clat=0.0), "EAS(5)", "closest point"),
        (context(clon=np.nan), "EAS(5)", "closest point"),
        (context(mag=8.4), "EAS(5)", "magnitude 8.4"),
        (context(ztor=np.nan), "EAS(5)", "non-finite medians"),
    ],
)
def test_what_the_table_does_not_cover_is_an_error(ramps, ruptures, imt, message):
    with pytest.raises(InputError, match=message):
        compute(branch(ramps, 0), ruptures, imt)


@pytest.mark.parametrize("realization", [5, -1, 1.5, True, "mean", None])
def test_unknown_realizations(ramps, realization):
    with pytest.raises(InputError, match="realization.*marginal"):
        branch(ramps, realization)


def _edit(change):
    def damage(path):
        with h5py.File(path, "r+") as file:
            change(file)
        data = bytearray(path.read_bytes())
        seal.fill(memoryview(data))  # as if it had been written so
        path.write_bytes(data)

    return damage


def _flip_bytes(path):
    with h5py.File(path) as file:
        offset = file["adjustment"].id.get_chunk_info(0).byte_offset
    data = bytearray(path.read_bytes())
    data[offset + 8] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.unlink(), "does not exist.*build the table"),
        (lambda path: path.write_bytes(path.read_bytes()[:9000]), "truncated or damaged.*rebuild"),
        (lambda path: path.write_text("lon,lat"), "not an HDF5 file"),
        (lambda path: h5py.File(path, "w").close(), "another program"),
        (_edit(lambda file: file.attrs.modify("format_version", 99)), "version 99.*Upgrade"),
        (
            _edit(lambda file: file["adjustment"].__setitem__((0, 0, 3, 3), np.nan)),
            "non-finite.*Rebuild",
        ),
        (_edit(lambda file: file["sigma/phi"].__setitem__(0, np.inf)), "non-finite"),
        (_edit(lambda file: file["sigma/phi"].__setitem__(0, 0)), "sigma is wrong"),
        (_edit(lambda file: file.pop("weights")), "damaged"),
        (_flip_bytes, "damaged"),
    ],
)
def test_bad_files_are_errors(ramps, tmp_path, damage, message):
    path = tmp_path / "bad.hdf5"
    shutil.copy(ramps, path)
    damage(path)
    with pytest.raises(InputError, match=message):
        branch(path, 0)


def test_branches_share_one_read_one_backbone_call_and_one_pickle(
    site1_table, tmp_path, monkeypatch
):
    path, reads, calls = shutil.copy(site1_table, tmp_path / "copy.hdf5"), [], []
    read = cache.read_bytes
    monkeypatch.setattr(cache, "read_bytes", lambda *arguments: reads.append(1) or read(*arguments))
    branches = [branch(path, k) for k in range(100)]
    backbone = branches[0].backbone.gsim
    evaluate = backbone.compute
    monkeypatch.setattr(
        backbone,
        "compute",
        lambda *arguments: calls.append(1) or evaluate(*arguments),
        raising=False,
    )
    ruptures = context(rrup=[31.0, 47.0])
    assert len({compute(gsim, ruptures)[0, 0] for gsim in branches}) > 95
    assert (len(reads), len(calls)) == (1, 1)
    assert len(pickle.dumps(branches)) < 1.05 * site1_table.stat().st_size


def test_sharing_notices_a_context_changed_in_place_and_a_rewritten_file(tmp_path):
    gsim, ruptures = branch(make_table(tmp_path / "t.hdf5", ramp), 0), context()
    before = compute(gsim, ruptures)[0]
    ruptures.clon += 1
    assert compute(gsim, ruptures)[0] - before == pytest.approx(0.4, abs=1e-6)
    again = branch(make_table(tmp_path / "t.hdf5", lambda *axes: ramp(*axes) + 1), 0)
    assert compute(again, ruptures)[0] - compute(gsim, ruptures)[0] == pytest.approx(1, abs=1e-6)
    assert again != gsim


@pytest.mark.parametrize("cache_bytes", [0, 2**26])
@pytest.mark.parametrize("branch_by_branch", [True, False])
def test_a_context_may_come_in_chunks_through_one_buffer(
    ramps, monkeypatch, cache_bytes, branch_by_branch
):
    monkeypatch.setattr(evaluation, "_CACHE_BYTES", cache_bytes)
    lon = np.linspace(4, 7.5, 25_000)
    ruptures = context(clon=lon, rrup=np.linspace(5, 150, len(lon)))
    branches, adjusted = [branch(ramps, k) for k in range(3)], np.zeros((3, len(lon)))
    buffer = ruptures[:10_000].copy()
    calls = [(k, start) for k in range(3) for start in range(0, len(lon), len(buffer))]
    for k, start in calls if branch_by_branch else sorted(calls, key=lambda call: call[1]):
        chunk = buffer[: len(lon) - start]
        chunk[:] = ruptures[start : start + len(chunk)]
        adjusted[k, start : start + len(chunk)] = compute(branches[k], chunk)[0]
    ergodic = compute(valid.gsim("SungAbrahamson2020"), ruptures)[0]
    expected = ramp(lon, 43.8, np.arange(3)[:, None], 6)
    np.testing.assert_allclose(adjusted - ergodic, expected, atol=1e-6)


@pytest.mark.slow
def test_a_branch_unpickled_where_the_file_is_gone_still_computes(tmp_path):
    gsim = branch(make_table(tmp_path / "t.hdf5", ramp, 3), 2)
    (tmp_path / "branch.pickle").write_bytes(pickle.dumps((gsim, context())))
    (tmp_path / "t.hdf5").unlink()
    program = (
        "import pickle, numpy; gsim, ctx = pickle.load(open('branch.pickle', 'rb'))\n"
        "from openquake.hazardlib.imt import EAS\n"
        "out = numpy.zeros((4, 1, 1)); gsim.compute(ctx, [EAS(5)], *out); print(out[0].item())"
    )
    expected = compute(valid.gsim("SungAbrahamson2020"), context())[0, 0] + ramp(5.9, 43.8, 2, 6)
    assert float(command("python", "-c", program, cwd=tmp_path).stdout) == pytest.approx(
        expected, abs=1e-6
    )
