"""The small jobs of `check`, each run in the engine and set against its closed form."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from oq_nonergodic.engine.converting.trees import of_one_source_model
from oq_nonergodic.engine.datastore.reading import read_hazard
from oq_nonergodic.engine.installation import closed_forms
from oq_nonergodic.engine.installation.closed_forms import BACKBONE, FAULT, PLANES, POINT, VS30
from oq_nonergodic.engine.jobs.parameters import read_parameters
from oq_nonergodic.engine.jobs.running import run_job
from oq_nonergodic.engine.starting.fields import MARK
from oq_nonergodic.engine.trees.writing import WeightedText, logic_tree_xml
from oq_nonergodic.tables.grid import Grid
from oq_nonergodic.tables.sigma import parse_sigma
from oq_nonergodic.tables.sites import make_sites
from oq_nonergodic.tables.storage import write_table
from oq_nonergodic.tables.table import Table

FAST, STOCK, ERGODIC = "fast", "stock", "ergodic rates"
#: In percent. The engine keeps rates in single precision and its planes are flat, not curved with
#: the Earth. The fast path bins the medians. Together those move a value by less than 0.02%.
TOLERANCE = 0.1
#: Near the truncation, a rate falls to zero and has no relative error. These jobs' curves start
#: from 0.06 per year.
_LEAST_RATE = 1e-4

_ACTIVE, _STABLE = "Active Shallow Crust", "Stable Shallow Crust"
#: The first is on the equator, where the engine would take the latitude for a missing value.
_ONE_SITE = np.array([[10.25, 0.0]])
#: Beyond ten sites, the engine gives no closest points and stores its rates in another way.
#: All lie abreast of the fault, whose ends the engine places only to about 20 m.
_TWELVE_SITES = np.array([[x, y] for x in (10.2, 10.3, 10.4) for y in (-0.15, -0.05, 0.1, 0.15)])


def _plane(south: float, north: float) -> str:
    corners = (
        ("topLeft", south, 0),
        ("topRight", north, 0),
        ("bottomLeft", south, 12),
        ("bottomRight", north, 12),
    )
    points = (f'<{name} lon="{FAULT.lon}" lat="{lat}" depth="{km}"/>' for name, lat, km in corners)
    return f'<planarSurface strike="0" dip="90">{"".join(points)}</planarSurface>'


def _magnitude(rupture: closed_forms.Rupture) -> str:
    return (
        f'<incrementalMFD minMag="{rupture.magnitude}" binWidth="0.1">'
        f"<occurRates>{rupture.annual_rate}</occurRates></incrementalMFD>"
    )


#: The fault has two planes, between which the engine alone would not find the closest point.
_PLANES = _plane(FAULT.south, 0.05) + _plane(0.05, FAULT.north)
_FAULT = (
    f'<characteristicFaultSource id="fault" name="fault">{_magnitude(FAULT)}<rake>0</rake>'
    f"<surface>{_PLANES}</surface></characteristicFaultSource>"
)
_POINT = f"""<pointSource id="point" name="point"><pointGeometry>
<gml:Point><gml:pos>{POINT.lon} {(POINT.south + POINT.north) / 2:g}</gml:pos></gml:Point>
<upperSeismoDepth>0</upperSeismoDepth><lowerSeismoDepth>20</lowerSeismoDepth></pointGeometry>
<magScaleRel>PointMSR</magScaleRel><ruptAspectRatio>1</ruptAspectRatio>{_magnitude(POINT)}
<nodalPlaneDist><nodalPlane probability="1" strike="0" dip="90" rake="0"/></nodalPlaneDist>
<hypoDepthDist><hypoDepth probability="1" depth="10"/></hypoDepthDist></pointSource>"""
_RUPTURE = (
    f"<multiPlanesRupture><magnitude>{FAULT.magnitude}</magnitude><rake>0</rake>"
    f'<hypocenter lon="{FAULT.lon}" lat="0" depth="6"/>{_PLANES}</multiPlanesRupture>'
)


def _branches(*realizations: int | str) -> list[WeightedText]:
    text = '[NonErgodicGMPE]\nadjustment_file = "table.hdf5"\nrealization = {!r}'
    return [(text.format(one), 1 / len(realizations)) for one in realizations]


@dataclass(frozen=True)
class Comparison:
    """Some values of one quantity, as the closed form and the engine give them."""

    quantity: str
    expected: np.ndarray
    computed: np.ndarray

    def worst(self) -> dict[str, float]:
        """Return the number of values, the pair that is farthest apart, and its difference."""
        if self.computed.shape != self.expected.shape:
            raise ValueError(
                f"the {self.quantity} have the shape {self.computed.shape}, and not "
                f"{self.expected.shape}"
            )
        percent = (
            100 * np.abs(self.computed - self.expected) / np.maximum(self.expected, _LEAST_RATE)
        )
        at = np.argmax(percent)  # which is that of a NaN, if there is one
        return {
            "values": percent.size,
            "expected": float(self.expected.flat[at]),
            "computed": float(self.computed.flat[at]),
            "difference_percent": float(percent.flat[at]),
        }


@dataclass(frozen=True)
class ClosedFormCase:
    """A job with the two ruptures. ``expected`` has axes (site, logic-tree path, level).

    With two ``regions``, each has one of the ruptures, and both have the same ``branches``.
    """

    name: str
    sites: np.ndarray
    branches: Sequence[WeightedText]
    expected: np.ndarray
    regions: tuple[str, ...] = (_ACTIVE,)
    routes: tuple[str, ...] = (FAST, STOCK)

    def _settings(self, folder: Path) -> Mapping[str, object]:
        sources = [_POINT + _FAULT] if len(self.regions) == 1 else [_POINT, _FAULT]
        groups = (
            f'<sourceGroup tectonicRegion="{region}">{own}</sourceGroup>'
            for region, own in zip(self.regions, sources, strict=True)
        )
        _write_nrml(
            folder / "sources.xml", f'<sourceModel name="check">{"".join(groups)}</sourceModel>'
        )
        (folder / "sources_tree.xml").write_text(of_one_source_model("sources.xml"))
        return {
            "calculation_mode": "classical",
            "source_model_logic_tree_file": "sources_tree.xml",
            "intensity_measure_types_and_levels": {"PGA": closed_forms.LEVELS.tolist()},
            "truncation_level": closed_forms.TRUNCATION,
            "investigation_time": 1,
            "pointsource_distance": 200,
            "width_of_mfd_bin": 0.1,
        }

    def comparisons(self, datastore: Path) -> Iterator[Comparison]:
        """Yield the quantities of the finished job. Only the fast path gives the ergodic rates."""
        hazard = read_hazard(datastore)
        yield Comparison("annual rates", self.expected, hazard.rates[:, :, 0])
        if self.expected.shape[1] > 1:
            yield Comparison("mean rates", self.expected.mean(axis=1), hazard.mean[:, 0])
        if hazard.ergodic is not None:
            ergodic = closed_forms.ergodic_rates([POINT, FAULT], self.sites)
            yield Comparison(ERGODIC, ergodic, hazard.ergodic)

    def write(self, folder: Path) -> Path:
        """Write the job into a new folder, and return its job.ini."""
        folder.mkdir()
        _write_table(folder / "table.hdf5", self.sites)
        tree = logic_tree_xml({region: list(self.branches) for region in self.regions})
        (folder / "tree.xml").write_text(tree)
        settings = {
            "description": f"oq-nonergodic check: {self.name}",
            "sites": ", ".join(f"{lon} {lat}" for lon, lat in self.sites),
            "reference_vs30_value": VS30,
            "gsim_logic_tree_file": "tree.xml",
            "maximum_distance": 200,
            "rupture_mesh_spacing": 2,
            **self._settings(folder),
        }
        lines = (f"{name} = {value}\n" for name, value in settings.items())
        (folder / "job.ini").write_text("[general]\n" + "".join(lines))
        return folder / "job.ini"

    def run(self, folder: Path, route: str) -> list[Comparison]:
        """Run the job in a new folder, on the `FAST` or the `STOCK` path."""
        datastore = run_job(read_parameters(self.write(folder)), route == FAST, quiet=True)
        found = list(self.comparisons(datastore))
        if any(one.quantity == ERGODIC for one in found) != (route == FAST):
            raise ValueError(f"the job did not take the {route} path")
        return found


class Scenario(ClosedFormCase):
    """The fault's rupture without aleatory variability. ``expected`` has its medians in g."""

    def _settings(self, folder: Path) -> Mapping[str, object]:
        _write_nrml(folder / "rupture.xml", _RUPTURE)
        return {
            "calculation_mode": "scenario",
            "rupture_model_file": "rupture.xml",
            "intensity_measure_types": "PGA",
            "truncation_level": 0,
            "number_of_ground_motion_fields": 1,
        }

    def comparisons(self, datastore: Path) -> Iterator[Comparison]:
        with h5py.File(datastore, "r") as file:
            fields, paths = file["gmf_data"], file["events"]["rlz_id"]
            if MARK not in fields.attrs:
                raise ValueError("its fields are not marked as non-ergodic")
            motions = fields["PGA" if "PGA" in fields else "gmv_0"][:]  # the latter in engine 3.23
            medians = np.full((len(self.sites), len(paths)), np.nan)
            medians[fields["sid"][:], paths[fields["eid"][:]]] = motions
        yield Comparison("medians in g", self.expected, medians)


def _write_nrml(path: Path, contents: str) -> None:
    spaces = 'xmlns="http://openquake.org/xmlns/nrml/0.5" xmlns:gml="http://www.opengis.net/gml"'
    path.write_text(f"<nrml {spaces}>{contents}</nrml>")


def _write_table(path: Path, positions: np.ndarray) -> None:
    """Write the realizations' planes on a grid. Bilinear interpolation of a plane is exact."""
    count, imts = len(positions), ("PGA",)
    grid = Grid(np.full(count, 8.0), np.full(count, -2.0), 0.5, 0.5, 9, 9)
    planes = closed_forms.adjustments(*np.meshgrid(grid.lons(0), grid.lats(0)))
    values = np.broadcast_to(planes[:, :, None], (1, count, 9, 9, 1, len(PLANES))).astype("f4")
    sites = make_sites([(lon, lat, VS30) for lon, lat in positions])
    weights, sigma = np.full(len(PLANES), 1 / len(PLANES)), parse_sigma(closed_forms.SIGMA, imts)
    write_table(
        Table(imts, sites, grid, values, weights, sigma, BACKBONE, interpolation="bilinear"), path
    )


def all_cases() -> list[ClosedFormCase]:
    """Return the jobs. Untied regions would give nine paths instead of three."""
    both, numbered, regions = [POINT, FAULT], _branches(*range(len(PLANES))), (_ACTIVE, _STABLE)
    at_one, at_twelve = (closed_forms.branch_rates(both, one) for one in (_ONE_SITE, _TWELVE_SITES))
    ergodic = closed_forms.ergodic_rates(both, _ONE_SITE)
    marginal = closed_forms.marginal_rates(both, _ONE_SITE)
    medians = np.exp(np.add(*closed_forms.ln_medians(FAULT, _TWELVE_SITES)))
    return [
        ClosedFormCase("Ergodic job", _ONE_SITE, [(BACKBONE, 1.0)], ergodic, routes=(STOCK,)),
        ClosedFormCase("One site, tied regions", _ONE_SITE, numbered, at_one, regions),
        ClosedFormCase('Twelve sites, "all"', _TWELVE_SITES, _branches("all"), at_twelve, regions),
        ClosedFormCase("Marginal branch", _ONE_SITE, _branches("marginal"), marginal),
        Scenario("Scenario", _TWELVE_SITES, numbered, medians, routes=(STOCK,)),
    ]
