"""Small jobs, tables with known values, and ways to call the engine."""

import json
import logging
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from oq_nonergodic.engine.datastore.reading import read_hazard
from oq_nonergodic.engine.gsim import backbone as backbones
from oq_nonergodic.engine.jobs.parameters import read_parameters
from oq_nonergodic.engine.jobs.running import prepare_database, run_job
from oq_nonergodic.engine.trees.writing import logic_tree_xml
from oq_nonergodic.tables.components import look_up_path_and_site
from oq_nonergodic.tables.grid import Grid
from oq_nonergodic.tables.sigma import parse_sigma
from oq_nonergodic.tables.sites import make_sites
from oq_nonergodic.tables.storage import write_table
from oq_nonergodic.tables.table import Table

SITE_1, SITE_2 = (5.7664, 43.6748, 2100.0), (-0.1673, 47.2294, 1020.0)
ACTIVE, STABLE = "Active Shallow Crust", "Stable Shallow Crust"
BIN = Path(sys.executable).parent

_POINT_TAIL = """<magScaleRel>WC1994</magScaleRel><ruptAspectRatio>1.5</ruptAspectRatio>
<truncGutenbergRichterMFD aValue="{a}" bValue="1" minMag="5" maxMag="7"/>
<nodalPlaneDist><nodalPlane probability="0.7" strike="20" dip="90" rake="0"/>
<nodalPlane probability="0.3" strike="110" dip="40" rake="90"/></nodalPlaneDist>
<hypoDepthDist><hypoDepth probability="0.4" depth="5"/><hypoDepth probability="0.6" depth="12"/>
</hypoDepthDist>"""
_CRUST = "<upperSeismoDepth>0</upperSeismoDepth><lowerSeismoDepth>18</lowerSeismoDepth>"
_FAULT_TAIL = """<magScaleRel>WC1994</magScaleRel><ruptAspectRatio>2</ruptAspectRatio>
<truncGutenbergRichterMFD aValue="3" bValue="1" minMag="6" maxMag="6.6"/><rake>90</rake>"""


def _line(positions):
    return f"<gml:LineString><gml:posList>{positions}</gml:posList></gml:LineString>"


def area(name, corners):
    return f"""<areaSource id="{name}" name="area"><areaGeometry><gml:Polygon><gml:exterior>
<gml:LinearRing><gml:posList>{corners}</gml:posList></gml:LinearRing></gml:exterior></gml:Polygon>
{_CRUST}</areaGeometry>{_POINT_TAIL.format(a=3.2)}</areaSource>"""


SOURCES = {
    "point": f"""<pointSource id="point" name="point"><pointGeometry><gml:Point>
<gml:pos>5.93 43.81</gml:pos></gml:Point>{_CRUST}</pointGeometry>
{_POINT_TAIL.format(a=2.5)}</pointSource>""",
    "area": area("area", "5.2 43.3 6.6 43.3 6.6 44.6 5.2 44.2"),
    "simple": f"""<simpleFaultSource id="simple" name="simple"><simpleFaultGeometry>
{_line("5.5 43.5 5.7 43.9")}<dip>60</dip>{_CRUST}</simpleFaultGeometry>
{_FAULT_TAIL}</simpleFaultSource>""",
    "complex": f"""<complexFaultSource id="complex" name="complex"><complexFaultGeometry>
<faultTopEdge>{_line("6.0 43.4 2 6.1 43.8 2")}</faultTopEdge>
<faultBottomEdge>{_line("6.15 43.4 16 6.25 43.8 16")}</faultBottomEdge>
</complexFaultGeometry>{_FAULT_TAIL}</complexFaultSource>""",
    "multi": """<multiFaultSource id="multi" name="multi">
<multiPlanesRupture probs_occur="0.998 0.002"><magnitude>6.0</magnitude>
<sectionIndexes indexes="0"/><rake>90</rake></multiPlanesRupture>
<multiPlanesRupture probs_occur="0.999 0.001"><magnitude>6.5</magnitude>
<sectionIndexes indexes="0,1"/><rake>90</rake></multiPlanesRupture></multiFaultSource>""",
}
_NRML = '<nrml xmlns="http://openquake.org/xmlns/nrml/0.5" xmlns:gml="http://www.opengis.net/gml">{}</nrml>'
_SECTIONS = "".join(
    f'<section id="{number}" name="s"><kiteSurface>'
    + "".join(f"<profile>{_line(f'6.2 {lat} 0 6.25 {lat} 15')}</profile>" for lat in lats)
    + "</kiteSurface></section>"
    for number, lats in enumerate([(43.9, 44.1), (43.62, 43.88)])
)
JOB = {
    "description": "test",
    "calculation_mode": "classical",
    "sites": f"{SITE_1[0]} {SITE_1[1]}",
    "reference_vs30_value": SITE_1[2],
    "reference_vs30_type": "measured",
    "reference_depth_to_1pt0km_per_sec": 50,
    "source_model_logic_tree_file": "sources_tree.xml",
    "gsim_logic_tree_file": "tree.xml",
    "area_source_discretization": 15,
    "width_of_mfd_bin": 0.2,
    "rupture_mesh_spacing": 4,
    "complex_fault_mesh_spacing": 4,
    "investigation_time": 1,
    "truncation_level": 4,
    "maximum_distance": 120,
    "intensity_measure_types_and_levels": '{"EAS(5)": logscale(1e-4, 1, 20)}',
}


def unavailable(reason):
    """Skip a test that lacks something, or fail where everything must run."""
    (pytest.fail if os.environ.get("OQ_NONERGODIC_REQUIRE_ALL") else pytest.skip)(reason)


def write_job(folder, sources=("point", "area"), name="job.ini", **changes):
    """Write a small job. ``sources`` holds names or XML, perhaps by region. None drops a key."""
    folder.mkdir(parents=True, exist_ok=True)
    by_region = sources if isinstance(sources, dict) else {ACTIVE: sources}
    groups = "".join(
        "<sourceGroup "
        f'tectonicRegion="{region}">{"".join(SOURCES.get(s, s) for s in names)}</sourceGroup>'
        for region, names in by_region.items()
    )
    model = f'<sourceModel name="test" investigation_time="1">{groups}</sourceModel>'
    (folder / "sources.xml").write_text(_NRML.format(model))
    files = "sources.xml"
    if "multiFault" in groups:
        (folder / "sections.xml").write_text(
            _NRML.format(f'<geometryModel name="g">{_SECTIONS}</geometryModel>')
        )
        files += " sections.xml"
    (folder / "sources_tree.xml").write_text(
        _NRML.format(
            '<logicTree logicTreeID="lt"><logicTreeBranchSet uncertaintyType="sourceModel" '
            'branchSetID="bs">'
            f'<logicTreeBranch branchID="b"><uncertaintyModel>{files}</uncertaintyModel>'
            "<uncertaintyWeight>1</uncertaintyWeight></logicTreeBranch></logicTreeBranchSet></logicTree>"
        )
    )
    settings = JOB | ({"gsim_logic_tree_file": None} if "gsim" in changes else {}) | changes
    lines = [f"{key} = {value}" for key, value in settings.items() if value is not None]
    (folder / name).write_text("\n".join(["[general]", *lines, ""]), "utf-8")
    return folder / name


def make_table(
    path,
    function,
    realizations=1,
    sites=(SITE_1,),
    imts=("EAS(5)",),
    sigma=0.6,
    backbone="SungAbrahamson2020",
    **fields,
):
    """Write a bilinear table of ``function(lon, lat, realization, magnitude)`` around Site 1."""
    grid = Grid(np.full(len(sites), 3.5), np.full(len(sites), 42.0), 0.25, 0.25, 19, 15)
    axes = grid.lats(0), grid.lons(0), fields.get("magnitudes", [6.0]), np.arange(realizations)
    lat, lon, mag, k = np.meshgrid(*axes, indexing="ij")
    values = np.broadcast_to(function(lon, lat, k, mag), (len(imts), len(sites), *lon.shape))
    weights, fields = (
        np.full(realizations, 1 / realizations),
        {"interpolation": "bilinear"} | fields,
    )
    spread = parse_sigma(sigma, imts)
    write_table(
        Table(
            imts, make_sites(sites), grid, values.astype("f4"), weights, spread, backbone, **fields
        ),
        path,
    )
    return path


def ramp(lon, lat, k, mag):
    """A different plane in each realization. Bilinear interpolation of it is exact."""
    return (
        0.4 * (lon - 5.8) * np.cos(k)
        + 0.5 * (lat - 43.7) * np.sin(k)
        + 0.2 * np.sin(3 * k)
        + 0.1 * (mag - 6)
    )


def run_engine(job, fast=True, **overrides):
    """Run a job in this process, with our calculator, and return its datastore."""
    return run_job(read_parameters(job, overrides), fast, quiet=True)


def run_plain(job, hc=None, **overrides):
    """Run a job as `oq run` does, in this process, and return its datastore."""
    from openquake.baselib import __version__ as engine_version
    from openquake.commands import run

    prepare_database()
    level = logging.root.level
    try:
        number = run.main(
            [str(job)] if engine_version.startswith("3.23") else str(job),
            hc=hc,
            param=[f"{key}={value}" for key, value in overrides.items()],
            loglevel="error",
        )
    finally:  # or later tests would hear no warnings
        logging.root.setLevel(level)
    return Path(os.environ["OQ_DATADIR"], f"calc_{number}.hdf5")


def run_stock(job, **overrides):
    """The same, with the switch that gives the engine as it is."""
    with mock.patch.dict(os.environ, OQ_NONERGODIC="stock"):
        return run_plain(job, **overrides)


def hazard(job, fast=True, **overrides):
    return read_hazard(run_engine(job, fast, **overrides))


def command(*arguments, cwd=None, check=True, **environment):
    """Run an installed command in a process of its own."""
    done = subprocess.run(
        [BIN / arguments[0], *map(str, arguments[1:])],
        cwd=cwd,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0 or not check, done.stderr[-3000:]
    return done


def latest_datastore():
    return max(
        Path(os.environ["OQ_DATADIR"]).glob("calc_*[0-9].hdf5"),
        key=lambda path: path.stat().st_mtime_ns,
    )


def branch(path, realization):
    from oq_nonergodic.engine.gsim.gmpe import NonErgodicGMPE

    return NonErgodicGMPE(adjustment_file=str(path), realization=realization)


def mean_path_and_site(table, rows, imts):
    """Return the mean path and site terms of one site's ruptures, with axes (2, IMT, rupture)."""
    lookups = look_up_path_and_site(table, rows, imts)
    return np.array([[one.moments(imt)[0] for imt in range(len(imts))] for one in lookups])


def context(site=SITE_1, **columns):
    """Return ruptures at (clon, clat), which is also the hypocentre unless one is given."""
    values = {
        "lon": site[0],
        "lat": site[1],
        "vs30": site[2],
        "clon": 5.9,
        "clat": 43.8,
        "mag": 6.0,
    }
    values |= {
        "rrup": 30.0,
        "rjb": 28.0,
        "ztor": 5.0,
        "rake": 0.0,
        "hypo_depth": 10.0,
        "sids": 0,
    } | columns
    values = {"hypo_lon": values["clon"], "hypo_lat": values["clat"]} | values
    values = {name: np.atleast_1d(value) for name, value in values.items() if value is not None}
    return np.rec.fromarrays(np.broadcast_arrays(*values.values()), names=list(values))


def compute(gsim, ruptures, imt="EAS(5)"):
    """Return a GSIM's mean, sigma, tau and phi."""
    from openquake.hazardlib.imt import from_string

    out = np.zeros((4, 1, len(ruptures)))
    gsim.compute(ruptures, [from_string(imt)], *out)
    return out[:, 0]


def largest_difference(ours, reference, least=1e-7):
    """Return the largest relative difference where the reference rate is at least ``least``."""
    counted = reference >= least
    assert counted.any()
    return np.abs(ours[counted] / reference[counted] - 1).max()


def planes(*corners, dip=90):
    """Return planar surfaces, each from its top edge (lon, lat, lon, lat) and two depths."""
    return "".join(
        f'<planarSurface strike="0" dip="{dip}"><topLeft lon="{x0}" lat="{y0}" depth="{top}"/>'
        f'<topRight lon="{x1}" lat="{y1}" depth="{top}"/>'
        f'<bottomLeft lon="{x0}" lat="{y0}" depth="{bottom}"/>'
        f'<bottomRight lon="{x1}" lat="{y1}" depth="{bottom}"/></planarSurface>'
        for x0, y0, x1, y1, top, bottom in corners
    )


def characteristic(surfaces, name="characteristic"):
    return (
        f'<characteristicFaultSource id="{name}" name="c"><incrementalMFD minMag="7" '
        f'binWidth="0.1"><occurRates>0.001</occurRates></incrementalMFD><rake>0</rake><surface>'
        f"{surfaces}</surface></characteristicFaultSource>"
    )


def zero_table(path, backbone, sites, imts, lookup="closest"):
    """Write a table of zeros for the whole globe, with the backbone's own sigma."""
    text, files = backbones.embed(backbone)
    count = len(sites)
    grid = Grid(np.full(count, -135.0), np.full(count, -45.0), 90.0, 90.0, 4, 2)
    zeros, sigma = np.zeros((len(imts), count, 2, 4, 1, 1), "f4"), parse_sigma("backbone", imts)
    table = Table(imts, make_sites(sites), grid, zeros, np.ones(1), sigma, text, lookup)
    write_table(replace(table, backbone_files=files), path)
    return path


def write_tree(folder, sets):
    """Write tree.xml from lists of (text, weight) by region."""
    (folder / "tree.xml").write_text(logic_tree_xml(sets))


def our_branch(realization, table="t.hdf5"):
    return f'[NonErgodicGMPE]\nadjustment_file = "{table}"\nrealization = {json.dumps(realization)}'


def around(backbone, realization="all", table="t.hdf5"):
    return f"{our_branch(realization, table)}\ngmpe.{backbone} = {{}}"
