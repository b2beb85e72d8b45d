"""Every kind of evidence answers the same questions, and a new kind needs only its posteriors."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest

from oq_nonergodic import InputError, read_model
from oq_nonergodic.fitted import diagnostics
from oq_nonergodic.fitted.description import describe_model
from oq_nonergodic.fitted.duplicates import duplicate_warnings
from oq_nonergodic.fitted.evidence.terms import TermEvidence
from oq_nonergodic.fitted.storage import write_model
from oq_nonergodic.fitted.updating import update_model
from tests import synthetic
from tests.paths import dense
from tests.paths.conftest import held_model

IMT = "EAS(5)"
ROWS = synthetic.with_residuals(synthetic.network(3, 12, 10), 4)
RECORDS = ROWS.rename(columns={"event_depth": "hypo_depth"})
RESIDUALS = pd.DataFrame({IMT: ROWS[f"residual_{IMT}"]})
VALUES = {"sung": synthetic.TRUTH, "paths": dense.VALUES}
each_kind = pytest.mark.parametrize("preset", VALUES)


def fitted(preset, rows=slice(None)):
    return held_model(ROWS[rows], RESIDUALS[rows], {IMT: VALUES[preset]}, preset=preset)


@each_kind
def test_an_updated_and_stored_model_knows_who_recorded_what(preset, tmp_path):
    is_new = ROWS.event_id.isin(ROWS.event_id.unique()[-4:])
    model = update_model(fitted(preset, ~is_new), RECORDS[is_new], RESIDUALS[is_new])
    write_model(model, tmp_path / "model.hdf5")
    evidence = read_model(tmp_path / "model.hdf5").evidence
    assert evidence.records_at(IMT) == len(ROWS)
    assert len(evidence.events_at(IMT)) == ROWS.event_id.nunique()
    assert evidence.records_in_file == {"sung": 0, "paths": len(ROWS)}[preset]
    catalogue = evidence.catalogue()
    names = [catalogue.network.levels(end)[catalogue.recorded[end]] for end in ("event", "station")]
    assert set(zip(*names, strict=True)) == set(zip(ROWS.event_id, ROWS.station_id, strict=True))


@each_kind
def test_a_second_name_for_an_earthquake_has_its_code(preset):
    renamed = RECORDS.assign(event_id="other " + RECORDS.event_id)
    (notice,) = duplicate_warnings(renamed, RESIDUALS, fitted(preset))
    assert notice.code == "earthquake-already-in-model"


def test_posteriors_that_do_not_exist_are_refused_with_a_remedy():
    with pytest.raises(InputError, match="paths preset .* Use model_terms"):
        fitted("paths").posteriors(IMT)
    with pytest.raises(InputError, match=r"not fitted at EAS\(1\).* Use model_terms"):
        read_model("france").posteriors("EAS(1)")


def test_a_new_kind_predicts_from_its_posteriors_alone():
    model = fitted("sung")
    solved = model.posteriors(IMT)

    @dataclass(frozen=True)
    class Given(TermEvidence):
        catalogue = on = updated = write = read = None

        def posteriors(self, imt):
            return solved

    evidence = Given(model.structure, model.network, model.fits, {})
    prior = synthetic.TRUTH["station_sd"] ** 2 * synthetic.same(ROWS.station_id)
    expected = prior @ np.linalg.solve(sum(synthetic.sung_covariances(ROWS)), RESIDUALS[IMT])
    by_name = {term.name: frame for term, frame in evidence.terms(IMT).items()}
    # The dense solution traces its rays another way.
    np.testing.assert_allclose(by_name["station"]["mean"][ROWS.station_id], expected, atol=1e-4)


def test_a_search_that_did_not_converge_is_named_in_a_notice_and_in_one_line():
    model = fitted("sung")
    fit = model.fits[IMT]
    model = replace(
        model, fits={IMT: replace(fit, estimate=replace(fit.estimate, converged=False))}
    )
    notice = diagnostics.warnings(model)[0]
    assert (notice.code, notice.concerns) == ("fit-not-converged", IMT)
    counts, sigma, constant, failure = describe_model(model, in_full=False)[IMT].split("; ")
    assert counts == f"{len(ROWS)} records of {ROWS.event_id.nunique()} events"
    assert sigma == "sigma 0.500 (tau 0.300, phi 0.400)"
    assert constant.startswith("intercept = ") and failure == "did not converge"
