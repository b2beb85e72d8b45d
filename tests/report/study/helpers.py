"""The numbers and the words of a site study, without the time that its figures take."""

import html
import re

from oq_nonergodic import read_hazard
from oq_nonergodic.engine.datastore.disaggregation.calculation import with_contributions
from oq_nonergodic.hazard.curves import summarize
from oq_nonergodic.hazard.disaggregation.splits import disaggregate


def split_up(calculation, return_periods=(2475.0,)):
    """Return a calculation with its contributions, and their disaggregation."""
    hazard = calculation if hasattr(calculation, "rates") else read_hazard(calculation)
    hazard = with_contributions(hazard)
    return hazard, disaggregate(hazard, summarize(hazard, return_periods).motions)


def section(folder, name):
    """Return the text of one section of a folder's page."""
    page = (folder / "report.html").read_text()
    body = page.partition(f'<h2 id="{name}">')[2].partition("<h2")[0]
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())
