"""Small jobs drawn at random: the fast path, the stock path and the bare backbone agree."""

import os

import numpy as np
import pytest

from oq_nonergodic import read_hazard
from tests import helpers
from tests.helpers import (
    ACTIVE,
    SITE_1,
    STABLE,
    characteristic,
    hazard,
    make_table,
    our_branch,
    planes,
    ramp,
    run_stock,
    write_job,
    write_tree,
)

pytestmark = pytest.mark.slow

#: A longer search: OQ_NONERGODIC_RANDOM_JOBS=500 pytest -k fast_path_stock_path
JOBS = int(os.environ.get("OQ_NONERGODIC_RANDOM_JOBS", 16))
BACKBONES = ("BooreAtkinson2008", "AbrahamsonEtAl2014", "AkkarEtAlRhyp2014")
SITES = [(*SITE_1[:2], 800.0), (5.3, 44.0, 800.0), (6.6, 43.3, 800.0)]
IMTS = ("PGA", "SA(1)")
LEVELS = '{"PGA": logscale(1e-3, 2, 8), "SA(1.0)": logscale(1e-3, 2, 8)}'


def pick(random, *choices):
    return choices[random.integers(len(choices))]


def numbers(values):
    return " ".join(f"{value:.4g}" for value in values)


def mfd(random, kinds=("truncated", "incremental", "rising", "falling", "shuffled", "youngs")):
    kind, rates = pick(random, *kinds), 10 ** random.uniform(-4, -2, 4)
    if kind == "truncated":
        return '<truncGutenbergRichterMFD aValue="3" bValue="1" minMag="5" maxMag="7"/>'
    if kind == "youngs":
        peak = 'characteristicMag="6.5" characteristicRate="0.002"'
        return f'<YoungsCoppersmithMFD minMag="5" bValue="1" binWidth="0.25" {peak}/>'
    if kind == "incremental":
        rates[random.integers(1, 3)] *= random.integers(2)  # perhaps an empty bin
        return f"""<incrementalMFD minMag="5.2" binWidth="0.6">
<occurRates>{numbers(rates)}</occurRates></incrementalMFD>"""
    mags = {
        "rising": [5, 5.7, 6.4, 7.3],
        "falling": [7.3, 6.4, 5.7, 5],
        "shuffled": [5.7, 7.3, 5, 6.4],
    }[kind]
    return f"""<arbitraryMFD><occurRates>{numbers(rates)}</occurRates>
<magnitudes>{numbers(mags)}</magnitudes></arbitraryMFD>"""


def ruptures_at_points(random, distribution):
    planes = pick(random, [(1, 20, 90, 0)], [(0.7, 20, 90, 0), (0.3, 110, 40, 90)])
    depths = pick(random, [(1, 9)], [(0.4, 5), (0.6, 14)])
    return (
        f"<magScaleRel>{pick(random, 'WC1994', 'PointMSR')}</magScaleRel>"
        f"<ruptAspectRatio>1.5</ruptAspectRatio>{distribution}<nodalPlaneDist>"
        + "".join(
            f'<nodalPlane probability="{p}" strike="{s}" dip="{d}" rake="{r}"/>'
            for p, s, d, r in planes
        )
        + "</nodalPlaneDist><hypoDepthDist>"
        + "".join(f'<hypoDepth probability="{p}" depth="{z}"/>' for p, z in depths)
        + "</hypoDepthDist>"
    )


def source(random, name, kind, near=False):
    lon, lat = np.round(SITE_1[:2] + random.uniform(-1, 1, 2) * (0.1 if near else 0.8), 3)
    if kind in ("point", "binomial"):
        model = ' tom="NegativeBinomialTOM" mu="0.1" alpha="2"' * (kind == "binomial")
        distribution = mfd(random, ["incremental"]) if model else mfd(random)
        return (
            f'<pointSource id="{name}" name="p"{model}><pointGeometry>'
            f"<gml:Point><gml:pos>{lon} {lat}</gml:pos></gml:Point>{helpers._CRUST}</pointGeometry>"
            f"{ruptures_at_points(random, distribution)}</pointSource>"
        )
    if kind == "area":
        corners = numbers([lon, lat, lon + 0.6, lat, lon + 0.6, lat + 0.5, lon, lat + 0.5])
        head = helpers.area(name, corners).partition("</areaGeometry>")
        return f"{head[0]}{head[1]}{ruptures_at_points(random, mfd(random))}</areaSource>"
    if kind == "points":
        distribution = (
            '<multiMFD kind="arbitraryMFD" size="2"><magnitudes>6.9 5.1 5.5 6.5</magnitudes>'
            "<occurRates>0.001 0.01 0.005 0.002</occurRates><lengths>2 2</lengths></multiMFD>"
        )
        return (
            f'<multiPointSource id="{name}" name="m"><multiPointGeometry>'
            f"<gml:posList>{lon} {lat} {lon + 0.2} {lat}</gml:posList>{helpers._CRUST}"
            f"</multiPointGeometry>{ruptures_at_points(random, distribution)}</multiPointSource>"
        )
    surfaces = planes(
        (lon, lat, lon, lat + 0.2, 1, 14), (lon, lat + 0.2, lon + 0.1, lat + 0.4, 1, 14)
    )
    if kind == "planes":
        return characteristic(surfaces, name)
    if kind == "nonparametric":
        return (
            f'<nonParametricSeismicSource id="{name}" name="n"> '
            '<multiPlanesRupture probs_occur="0.95 0.05"><magnitude>6.6</magnitude><rake>0</rake>'
            f'<hypocenter lon="{lon}" lat="{lat}" depth="8"/>{surfaces}'
            "</multiPlanesRupture></nonParametricSeismicSource>"
        )
    return helpers.SOURCES[kind].replace(f'id="{kind}"', f'id="{name}"')


def source_groups(random):
    """Return the XML of two groups. The first is Poissonian, and has a source beside Site 1."""
    poissonian = ("point", "point", "area", "area", "points", "planes", "simple", "complex")
    first = [
        source(random, "near", "point", near=True),
        source(random, "a", pick(random, *poissonian)),
    ]
    model = pick(random, "poisson", "poisson", "poisson", "binomial", "mutex", "nonparametric")
    kind = {"poisson": pick(random, *poissonian), "mutex": "point"}.get(model, model)
    second = [source(random, f"case:{i}", kind) for i in (1, 2)]
    attributes = 'src_interdep="mutex" srcs_weights="0.3 0.7"' * (model == "mutex")
    return (
        f'<sourceGroup name="a" tectonicRegion="{ACTIVE}">{"".join(first)}</sourceGroup>'
        f'<sourceGroup name="b" tectonicRegion="{STABLE}" {attributes}>'
        f"{''.join(second)}</sourceGroup>"
    )


def settings(random):
    count = pick(random, 1, 3)
    return {
        "sites": ", ".join(f"{lon} {lat}" for lon, lat, _ in SITES[:count]),
        "reference_vs30_value": 800,
        "max_sites_disagg": pick(random, 10, 1),
        "intensity_measure_types_and_levels": LEVELS,
        "area_source_discretization": 25,
        "width_of_mfd_bin": 0.5,
        "rupture_mesh_spacing": 8,
        "complex_fault_mesh_spacing": 8,
        "maximum_distance": pick(
            random,
            40,
            130,
            "[(5, 25), (6, 60), (7.5, 130)]",
            "[(5.5, 30), (6.6, 130)]",
            "[(5, 130), (7.5, 40)]",
        ),
        "minimum_distance": pick(random, None, None, 12),
        "minimum_magnitude": pick(random, None, None, 5.6),
        "pointsource_distance": pick(random, 0, 20, 1000),
        "ps_grid_spacing": pick(random, None, None, None, 40),
        "shift_hypo": pick(random, "true", "false"),
        "truncation_level": pick(random, 0, 2, 99),
        "use_rates": pick(random, "true", "false"),
    }


def trees(random, backbone):
    """Return two ways to set the GSIMs: with our branches, and with the backbone in their place."""
    kind = pick(random, "job.ini", "job.ini", "tied", "tied", "marginal", "one region", "mixed")
    if kind == "job.ini":
        return our_branch(1).replace("\n", "\n  "), backbone
    bare, drawn = [(backbone, 1)], [(our_branch(k), w) for k, w in enumerate((0.2, 0.3, 0.5))]
    first = [(our_branch("marginal"), 1)] if kind == "marginal" else drawn
    second = {"one region": bare, "mixed": [*((t, w / 2) for t, w in drawn), (backbone, 0.5)]}.get(
        kind, first
    )
    return {ACTIVE: first, STABLE: second}, {ACTIVE: bare, STABLE: bare}


def assert_agree(found, expected):
    """Single precision, and the kernel's series, each err by under 1e-4."""
    assert expected.max() > 1e-5
    np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape), rtol=1e-3, atol=2e-7)


@pytest.mark.parametrize("seed", range(JOBS))
def test_fast_path_stock_path_and_bare_backbone_agree(seed, tmp_path):
    random = np.random.default_rng(seed)
    groups, changes, backbone = source_groups(random), settings(random), pick(random, *BACKBONES)
    with_ours, bare = trees(random, backbone)
    if isinstance(bare, str):  # the engine then takes only one tectonic region
        groups = groups.replace(STABLE, ACTIVE)
    lookup = pick(random, "closest", "hypocentre")

    def job(gsims, function=None, sigma="backbone"):
        if function:
            make_table(
                tmp_path / "t.hdf5", function, 3, SITES, IMTS, sigma, backbone, lookup=lookup
            )
        if isinstance(gsims, dict):
            write_tree(tmp_path, gsims)
        path = write_job(
            tmp_path, [], **changes, **({} if isinstance(gsims, dict) else {"gsim": gsims})
        )
        model = f'<sourceModel name="random" investigation_time="1">{groups}</sourceModel>'
        (tmp_path / "sources.xml").write_text(helpers._NRML.format(model))
        return path

    try:
        reference = run_stock(job(bare))
    except ValueError as error:
        pytest.skip(f"the engine itself fails on this job: {str(error)[-60:]}")
    ergodic = read_hazard(reference)
    assert_agree(hazard(job(with_ours, lambda *_: 0)).rates, ergodic.rates)
    adjusted = job(with_ours, ramp, pick(random, 0.5, "5:0.6,7:0.4", "backbone"))
    fast = hazard(adjusted)
    assert_agree(fast.rates, read_hazard(run_stock(adjusted)).rates)
    if fast.ergodic is not None:
        assert_agree(fast.ergodic, ergodic.mean)
