"""A model of response spectra, fitted to seeded synthetic recordings."""

import pytest

import oq_nonergodic
from tests import synthetic

#: The truth's sds at each fitted IMT, over `synthetic.TRUTH`'s.
SCALES = {"PGA": 1.0, "SA(0.1)": 1.2, "SA(0.4)": 0.8, "SA(2)": 1.1}


@pytest.fixture(scope="session")
def psa_model(tmp_path_factory):
    rows = synthetic.network(0, events=16, stations=14, share=0.7)
    for seed, (imt, scale) in enumerate(SCALES.items()):
        rows[f"residual_{imt}"] = scale * synthetic.with_residuals(rows, seed)["residual_EAS(5)"]
    path = synthetic.save(rows, tmp_path_factory.mktemp("psa") / "rows.csv")
    return oq_nonergodic.fit(path, "BooreEtAl2014")
