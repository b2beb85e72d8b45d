"""The numbers and the words of a site study, without the time that its figures take."""

import html
import re

from oq_nonergodic.engine.datastore.reading import open_alternatives
from oq_nonergodic.hazard.curves import summarize
from oq_nonergodic.hazard.disaggregation.splits import disaggregate


def split_up(name, return_periods=(2475.0,), with_ergodic=False):
    """Return a calculation with its contributions, and their disaggregation."""
    (calculation,), _ = open_alternatives(name)
    hazard, _ = calculation.completed(with_ergodic)
    return hazard, disaggregate(hazard, summarize(hazard, return_periods).motions)


def section(folder, name):
    """Return the text of one section of a folder's page."""
    page = (folder / "report.html").read_text()
    body = page.partition(f'<h2 id="{name}">')[2].partition("<h2")[0]
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())
