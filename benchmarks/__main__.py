"""Run benchmarks by name, or all of them: ``python -m benchmarks --data FOLDER [NAME ...]``."""

import argparse
import logging
import os
import tempfile
from pathlib import Path

from benchmarks import (
    building,
    calibration,
    coarse_patches,
    duplicates,
    european,
    exact_variance,
    hazard,
    large_earthquakes,
    large_networks,
    national_map,
    paths,
    reports,
    sampling,
    site_studies,
    source_trees,
    studies,
    tectonic_classes,
)

BENCHMARKS = {
    function.__name__: function
    for function in (
        *(
            hazard.one_site,
            hazard.one_site_spectra,
            hazard.haz45_job,
            hazard.many_sites,
            hazard.many_sites_statistics,
            european.european_tree,
            sampling.seeds,
            source_trees.source_tree,
            hazard.collapsing,
        ),
        *(site_studies.french_sites, site_studies.without_data, site_studies.alternatives),
        *(building.tables, building.fits, building.rvt),
        *(studies.france, studies.italy, studies.california, studies.spectra),
        duplicates.duplicate_events,
        reports.report_time,
        exact_variance.probes,
        *(
            paths.paths_skill,
            paths.paths_forward,
            tectonic_classes.paths_classes,
        ),
        *(large_earthquakes.large_magnitudes, large_earthquakes.real_job),
        *(national_map.national_map, national_map.whole_grid),
        *(paths.paths_patches, coarse_patches.coarse_patches),
        calibration.paths_calibration,
        *(large_networks.paths_fits, large_networks.paths_limit, large_networks.paths_blocks),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of the public data")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        os.environ.update(CI="true", HOME=scratch, OQ_DATADIR=f"{scratch}/oqdata")
        Path(scratch, "oqdata").mkdir()
        for name in options.names or BENCHMARKS:
            print(f"\n== {name}: {BENCHMARKS[name].__doc__}", flush=True)
            BENCHMARKS[name](Path(tempfile.mkdtemp(dir=scratch)), options.data.resolve())


if __name__ == "__main__":
    main()
