"""A site study's tree of 1,000 source paths, through `convert`."""

from pathlib import Path

import numpy as np

from benchmarks.measure import SITE_1, cost, latest_datastore, share_job, verdict
from oq_nonergodic import read_hazard
from oq_nonergodic.engine.trees.writing import logic_tree_xml
from oq_nonergodic.hazard.curves import motions

_FIVE, _FOUR, _TWO = (0.1, 0.25, 0.3, 0.25, 0.1), (0.5, 0.2, 0.2, 0.1), (0.6, 0.4)
#: Each set's kind, its zone or "" for all, its values and their weights. FRAS117 holds the site.
_BRANCH_SETS = (
    ("abGRAbsolute", "FRAS117", ("2.1 0.9", "2.5 0.95", "2.8 1", "3.1 1.05", "3.4 1.1"), _FIVE),
    ("maxMagGRAbsolute", "FRAS117", (6.5, 6.8, 7.1, 7.3, 7.5), _FIVE),
    ("maxMagGRAbsolute", "FRAS116", (6.7, 6.9, 7.1, 7.3), _FOUR),
    ("abGRAbsolute", "FRAS116", ("2.5 0.9", "2.8 0.95", "3.12 1", "3.4 1.05", "3.7 1.1"), _FIVE),
    ("bGRRelative", "", (0, 0.1), _TWO),
)
_BACKBONES = {"AkkarEtAlRjb2014": 0.4, "BindiEtAl2014Rjb": 0.3, "BooreEtAl2014": 0.3}
_IMTS = "PGA", "SA(0.2)", "SA(1.0)"


def _branch_set(
    name: str, attributes: str, values: tuple[object, ...], weights: tuple[float, ...]
) -> str:
    branches = "".join(
        f'<logicTreeBranch branchID="{name}_{number}"><uncertaintyModel>{value}</uncertaintyModel>'
        f"<uncertaintyWeight>{weight}</uncertaintyWeight></logicTreeBranch>\n"
        for number, (value, weight) in enumerate(zip(values, weights, strict=True))
    )
    return (
        f'<logicTreeBranchSet branchSetID="{name}" {attributes}>\n{branches}</logicTreeBranchSet>\n'
    )


def write_job(folder: Path, data: Path, name: str, **changes: object) -> None:
    """Write the ergodic job, with its two trees."""
    sets = [_branch_set("model", 'uncertaintyType="sourceModel"', ("share.xml",), (1.0,))]
    for number, (kind, zone, values, weights) in enumerate(_BRANCH_SETS):
        attributes = f'uncertaintyType="{kind}"' + (f' applyToSources="{zone}"' if zone else "")
        sets.append(_branch_set(f"set{number}", attributes, values, weights))
    (folder / "sources.xml").write_text(
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        '<nrml xmlns="http://openquake.org/xmlns/nrml/0.5">\n'
        f'<logicTree logicTreeID="sources">\n{"".join(sets)}</logicTree>\n</nrml>\n'
    )
    backbones = {"Active Shallow Crust": list(_BACKBONES.items())}
    (folder / "tree.xml").write_text(logic_tree_xml(backbones))
    levels = ", ".join(f'"{imt}": logscale(0.002, 3, 25)' for imt in _IMTS)
    settings = {
        "intensity_measure_types_and_levels": f"{{{levels}}}",
        "maximum_distance": 200,
        "pointsource_distance": 150,
        "quantiles": "0.05 0.16 0.5 0.84 0.95",
    }
    job = share_job(folder, data, name, (*SITE_1[:2], 800), **settings | changes)
    tree = "source_model_logic_tree_file = sources.xml"
    job.write_text(job.read_text().replace("source_model_file = share.xml", tree))


def source_tree(folder: Path, data: Path) -> None:
    """1,000 source paths, three backbones and three IMTs at Site 1, enumerated and sampled."""
