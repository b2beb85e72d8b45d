"""A regional model with a known truth."""

import numpy as np
import pandas as pd
import pytest

from oq_nonergodic import (
    Specification,
    fit,
)
from tests import synthetic


@pytest.fixture(scope="session")
def regional(tmp_path_factory):
    """Records in 16 regions with known terms, and their fit."""
    folder, random = tmp_path_factory.mktemp("regional"), np.random.default_rng(0)
    rows = synthetic.network(1, 250, 120, 0.2, size=4.0)
    truth = {
        "source_region": random.normal(0, 0.35, 16),
        "anelastic_region": random.normal(0, 0.15, 16),
    }
    source, site = (
        (4 * ((rows[f"{end}_lon"] - 4) // 1) + (rows[f"{end}_lat"] - 43) // 1).astype(int)
        for end in ("event", "station")
    )
    depth = np.select([rows.event_depth <= 10, rows.event_depth <= 20], [4, 8], 12)
    residuals = (
        truth["source_region"][source]
        + truth["anelastic_region"][site] * (np.hypot(rows.rjb, depth) - np.hypot(30, depth)) / 100
    )
    residuals += (
        0.3 * np.maximum(rows.mag - 5.7, 0)
        - 0.1 * np.minimum(rows.mag - 5.7, 0)
        + random.normal(0, 0.4, len(rows))
    )
    for name, sd in (("event_id", 0.3), ("station_id", 0.35)):
        residuals += random.normal(0, sd, len(rows))[pd.factorize(rows[name])[0]]
    regions = synthetic.quadrants(folder / "regions.json", size=4.0, splits=4)
    path = synthetic.save(rows.assign(residual_PGA=residuals), folder / "rows.csv")
    return (
        fit(
            path,
            "KothaEtAl2020",
            folder / "model.hdf5",
            Specification("kotha", source_regions=regions, site_regions=regions),
            with_page=False,
        ),
        truth,
        folder,
    )
