"""The covariates, against the engine's own model."""

import numpy as np
from openquake.hazardlib import valid

import oq_nonergodic
from oq_nonergodic.model import covariates
from tests.helpers import compute, context


def test_kotha_covariates_rebuild_the_engines_model():
    gsim, random = valid.gsim("KothaEtAl2020"), np.random.default_rng(0)
    ruptures = context(
        mag=random.uniform(3, 7.5, 50),
        rjb=random.uniform(0, 300, 50),
        hypo_depth=random.uniform(1, 30, 50),
    )
    from openquake.hazardlib.imt import PGA

    terms, printed = oq_nonergodic.model.presets.PRESETS["kotha"][:7], gsim.COEFFS[PGA()]
    ours = sum(
        printed[term.name] * covariates.evaluate(term.covariate.replace("@", "@rjb"), ruptures, 50)
        for term in terms
    )
    np.testing.assert_allclose(ours - np.log(980.665), compute(gsim, ruptures, "PGA")[0], atol=1e-9)
