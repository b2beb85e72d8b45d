"""These tests read reports' numbers, and tests/report looks at the figures."""

import pytest

from oq_nonergodic.report.study import figures


@pytest.fixture(autouse=True)
def without_a_site_studys_figures(monkeypatch):
    for name in ("scenarios", "places", "steps"):
        monkeypatch.setattr(figures, name, lambda *_: None)
