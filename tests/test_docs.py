"""The manual names only modules that exist."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = {path.name for path in (ROOT / "oq_nonergodic").iterdir() if path.is_dir()}


@pytest.mark.parametrize("page", sorted((ROOT / "docs").glob("*.md")), ids=lambda page: page.name)
def test_every_module_that_a_page_names_exists(page):
    paths = re.findall(r"`(\w+/[\w/]+\.py)`", page.read_text())
    in_package = {path for path in paths if path.partition("/")[0] in PACKAGES}
    files = [ROOT / ("oq_nonergodic" if path in in_package else "") / path for path in paths]
    assert [file for file in files if not file.exists()] == []
