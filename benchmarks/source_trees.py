"""Site studies with 1,000 source paths: `convert` and `oq run`, over the ergodic job."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.measure import SITE_1, cost, latest_datastore, share_job, verdict
from oq_nonergodic import read_hazard
from oq_nonergodic.engine.trees.writing import logic_tree_xml

#: The SHARE zone that holds Site 1, and its neighbour. The jobs have no other.
_HOST, _NEIGHBOUR = "FRAS117", "FRAS116"
_OTHER_ZONES = re.compile(rf'<areaSource id="(?!{_HOST}|{_NEIGHBOUR}).*?</areaSource>', re.DOTALL)
_WEIGHTS = {2: (0.6, 0.4), 4: (0.5, 0.2, 0.2, 0.1), 5: (0.1, 0.25, 0.3, 0.25, 0.1), 10: (0.1,) * 10}
_IMTS = "PGA", "SA(0.2)", "SA(1.0)"


@dataclass(frozen=True)
class Study:
    """Each of ``branch_sets`` has a kind, a zone and values. Points lie ``spacing`` km apart."""

    name: str
    branch_sets: tuple[tuple[str, str, tuple[object, ...]], ...]
    backbones: dict[str, float]
    spacing: float


_STUDIES = (
    Study(
        "two zones, one backbone",
        (
            ("abGRAbsolute", _HOST, ("2.1 0.9", "2.5 0.95", "2.8 1", "3.1 1.05", "3.4 1.1")),
            ("maxMagGRAbsolute", _HOST, (6.5, 6.8, 7.1, 7.3, 7.5)),
            ("abGRAbsolute", _NEIGHBOUR, ("2.5 0.9", "2.8 0.95", "3.12 1", "3.4 1.05", "3.7 1.1")),
            ("maxMagGRAbsolute", _NEIGHBOUR, (6.7, 6.9, 7.1, 7.3)),
            ("bGRRelative", _NEIGHBOUR, (0, 0.1)),
        ),
        {"AkkarEtAlRjb2014": 1.0},
        spacing=15,
    ),
    Study(
        "1,000 forms of the host zone, three backbones",
        (
            ("abGRAbsolute", _HOST, tuple(f"{a:.1f} 1" for a in np.linspace(2.3, 3.2, 10))),
            ("maxMagGRAbsolute", _HOST, tuple(np.linspace(6.5, 7.4, 10).round(1))),
            ("bGRRelative", _HOST, tuple(np.linspace(-0.09, 0.09, 10).round(2))),
        ),
        {"AkkarEtAlRjb2014": 0.4, "BindiEtAl2014Rjb": 0.3, "BooreEtAl2014": 0.3},
        spacing=80,
    ),
)


def _branch_set(name: str, attributes: str, values: tuple[object, ...]) -> str:
    weights = _WEIGHTS.get(len(values), (1.0,))
    branches = "".join(
        f'<logicTreeBranch branchID="{name}_{number}"><uncertaintyModel>{value}</uncertaintyModel>'
        f"<uncertaintyWeight>{weight}</uncertaintyWeight></logicTreeBranch>\n"
        for number, (value, weight) in enumerate(zip(values, weights, strict=True))
    )
    return f'<logicTreeBranchSet branchSetID="{name}" {attributes}>{branches}</logicTreeBranchSet>'


def _source_tree(study: Study) -> str:
    sets = [_branch_set("model", 'uncertaintyType="sourceModel"', ("share.xml",))]
    for number, (kind, zone, values) in enumerate(study.branch_sets):
        attributes = f'uncertaintyType="{kind}" applyToSources="{zone}"'
        sets.append(_branch_set(f"set{number}", attributes, values))
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        '<nrml xmlns="http://openquake.org/xmlns/nrml/0.5">\n'
        f'<logicTree logicTreeID="sources">\n{"".join(sets)}</logicTree>\n</nrml>\n'
    )


def write_job(folder: Path, data: Path, study: Study) -> None:
    """Write the ergodic job.ini, with its two trees."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "sources.xml").write_text(_source_tree(study))
    backbones = {"Active Shallow Crust": list(study.backbones.items())}
    (folder / "tree.xml").write_text(logic_tree_xml(backbones))
    levels = ", ".join(f'"{imt}": logscale(0.002, 3, 25)' for imt in _IMTS)
    settings = {
        "intensity_measure_types_and_levels": f"{{{levels}}}",
        "area_source_discretization": study.spacing,
        "maximum_distance": 200,
        "pointsource_distance": 150,
        "quantiles": "0.05 0.16 0.5 0.84 0.95",
    }
    job = share_job(folder, data, "job.ini", (*SITE_1[:2], 800), **settings)
    tree = "source_model_logic_tree_file = sources.xml"
    job.write_text(job.read_text().replace("source_model_file = share.xml", tree))
    (folder / "share.xml").write_text(_OTHER_ZONES.sub("", (folder / "share.xml").read_text()))


def _measure(folder: Path, data: Path, study: Study) -> None:
    write_job(folder, data, study)
    ergodic = cost(folder, "oq", "run", "job.ini")
    expected = read_hazard(latest_datastore()).mean
    converting = cost(folder, "oq-nonergodic", "convert", "job.ini", "--model=france", "-o", "out")
    running = cost(folder, "oq", "run", "out/job.ini")
    found = read_hazard(latest_datastore())
    print(f"{study.name}: {len(found.weights):,} paths")
    print(f"ergodic {ergodic}; convert {converting}; run {running}")
    assert found.ergodic is not None
    error = np.abs(found.ergodic / expected - 1)[expected > 1e-7].max()
    print(f"the run's ergodic curves differ from the ergodic job's by at most {error:.2%}")
    ratio = (converting.seconds + running.seconds) / ergodic.seconds
    verdict("convert and run over ergodic", ratio, must=1.5)


def source_tree(folder: Path, data: Path) -> None:
    """1,000 source paths and three IMTs at Site 1: one tree is enumerated, and one sampled."""
    for number, study in enumerate(_STUDIES):
        _measure(folder / str(number), data, study)
