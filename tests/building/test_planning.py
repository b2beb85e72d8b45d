"""A request is resolved into a plan before any term is drawn, and the draws have one interface."""

import numpy as np
import pytest

from oq_nonergodic import InputError, TableOptions, listeners
from oq_nonergodic.building.domain import lay_out
from oq_nonergodic.building.request.table_request import JobNeeds, TableRequest
from oq_nonergodic.building.sampling.parts import draw_parts
from oq_nonergodic.workflows.tables.planning import Planner
from tests.helpers import SITE_1


def planner(model, sites=1, job_distance=None, **options):
    rows = [(SITE_1[0] + 0.1 * number, *SITE_1[1:]) for number in range(sites)]
    job = None if job_distance is None else JobNeeds(job_distance, [], lambda: None)
    return Planner(TableRequest(model, rows, ["EAS(5)"], TableOptions(**options), job=job))


def test_a_plan_has_the_documented_defaults(france):
    plan = planner(france).plan()
    assert (plan.spacing, plan.radius, plan.lookup) == (0.1, 300, "closest")
    assert plan.backbone.name == "SungAbrahamson2020" and plan.weights.tolist() == [0.01] * 100
    assert [planner(france, sites).plan().layout for sites in (10, 11)] == ["net", "parts"]


def test_a_job_sets_the_distance_and_widens_only_the_default_magnitudes(france):
    plan = planner(france, job_distance=80, max_distance=200, lookup="hypocentre").plan()
    assert (plan.options.max_distance, plan.radius) == (80, 230)
    assert plan.options.magnitude_range == (2.5, 9.5)
    given = planner(france, job_distance=80, magnitude_range=(3.0, 8.5)).plan()
    assert given.options.magnitude_range == (3.0, 8.5)
    with pytest.raises(InputError, match="is 1200 km, and a table reaches 1000"):
        planner(france, job_distance=1200).plan()


@pytest.mark.parametrize(("job_distance", "codes"), [(None, ["unused-option"]), (80, [])])
def test_a_jobs_table_leaves_the_warning_on_an_unused_option_to_the_job(
    france, job_distance, codes
):
    """The option may act on another of the job's tables."""
    one = planner(france, job_distance=job_distance, same_terms=True)
    with listeners.recorded_warnings() as warnings:
        one.plan()
    assert [notice.code for notice in warnings] == codes
    assert "same_terms" in one.unused_options()


def test_a_site_term_moves_the_average_near_its_site_by_its_own_value(france):
    plan = planner(france, 2, realizations=3, max_distance=10).plan()
    drawn = draw_parts(lay_out(plan))
    copy = drawn.with_arrays({name: values.copy() for name, values in drawn.arrays().items()})
    copy.add_site_term(0, np.array([0.5, -0.2]), np.array([[-0.1, 0, 0.1], [0.3, 0, -0.3]]))
    moved = copy.average_near_sites(plan, 0) - drawn.average_near_sites(plan, 0)
    # The draws are in single precision.
    np.testing.assert_allclose(moved, [[0.4, 0.5, 0.6], [0.1, -0.2, -0.5]], atol=1e-6)
    means = copy.terms.means.site - drawn.terms.means.site
    np.testing.assert_allclose(means[0, :, 0, 0], [0.5, -0.2], atol=1e-6)
