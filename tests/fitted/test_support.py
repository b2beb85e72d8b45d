"""The magnitude up to which the data support a model, counted by hand."""

import numpy as np
import pandas as pd
import pytest

from oq_nonergodic import Specification, fit, read_model
from oq_nonergodic.fitted.support import support_sentence, supported_magnitudes
from tests import synthetic

MAGNITUDES = [4.0, 7.0, 6.5, 6.1, 5.87, 5.6, 5.3, 4.6]


@pytest.fixture
def fitted(tmp_path):
    def fitted(records, **largest):
        """Fit events with so many records, and at each IMT those up to its largest magnitude."""
        rows = synthetic.network(0, len(records), max(records), share=1)
        event = pd.factorize(rows.event_id)[0]
        rows = rows.assign(mag=np.array(MAGNITUDES)[event])
        rows = rows[rows.groupby("event_id").cumcount() < np.array(records)[event]]
        noise = np.random.default_rng(0).normal(0, 0.5, len(rows))
        for imt, limit in (largest or {"PGA": 9}).items():
            rows = rows.assign(**{f"residual_{imt}": np.where(rows.mag <= limit, noise, np.nan)})
        few_terms = Specification(without=["cells", "site", "source", "vs30_slope"])
        return fit(synthetic.save(rows, tmp_path / "rows.csv"), "none", None, few_terms)

    return fitted


@pytest.mark.parametrize(
    ("records", "expected"),
    [
        ([20] * 8, 5.6),  # the fifth largest event
        ([20, 10, 10, 10, 10, 10, 1, 1], 5.6),  # just 50 records
        ([20, 10, 10, 10, 10, 9, 1, 1], 5.3),
        ([20] * 4, None),
        ([6] * 8, None),
    ],
)
def test_it_takes_five_events_and_fifty_records(fitted, records, expected):
    model = fitted(records)
    assert supported_magnitudes(model) == {"PGA": expected}
    start = f"up to M {expected}. Larger" if expected else "at no magnitude:"
    assert support_sentence(model).startswith(f"The data support the model {start}")


def test_imts_are_named_where_they_differ(fitted):
    model = fitted([20] * 8, **{"PGA": 9, "SA(1)": 6.5, "SA(5)": 5.6})
    assert support_sentence(model) == (
        "The data support the model up to M 5.6 at PGA; up to M 5.3 at SA(1); at no magnitude at "
        "SA(5). Larger magnitudes have fewer than 5 events with 50 records in all."
    )


def test_a_prior_has_no_support():
    supported = supported_magnitudes(read_model("france"))
    assert [imt for imt, magnitude in supported.items() if magnitude] == ["EAS(5)"]
