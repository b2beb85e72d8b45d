"""Running the check in a Python of its own, apart from the user's jobs and data."""

import json
import os
import subprocess
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

from oq_nonergodic.engine.startup import announce_compilation
from oq_nonergodic.io.places import scratch_folder

FINDINGS = "findings.jsonl"
#: Its kind, which is "facts", "patches", "results", "problems" or "cautions", and what was found.
Finding = tuple[str, Any]


def _environment(folder: Path) -> dict[str, str]:
    """Return variables with which the engine keeps its job list and its files in a folder.

    The engine reads them once, as it is imported. HOME stays, since numba's cache may be there.
    """
    data = folder / "oqdata"
    data.mkdir()
    (folder / "openquake.cfg").write_text(
        f"[dbserver]\nfile = {data / 'db.sqlite3'}\nhost = 127.0.0.1\n"
        f"[directory]\nshared_dir =\ncustom_tmp = {folder}\n",
        "utf-8",
    )
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("OQ_")}
    return inherited | {
        "OQ_CONFIG_FILE": str(folder / "openquake.cfg"),
        "OQ_DATADIR": str(data),
        "OQ_DISTRIBUTE": "no",
        "LOGNAME": "check",  # the user "openquake" would be sent to the server's job list
        "TMPDIR": str(folder),
    }


def findings() -> dict[str, list[Any]]:
    """Examine the installation, and return what was found, by kind."""
    found: dict[str, list[Any]] = defaultdict(list)
    announce_compilation()
    with scratch_folder() as folder:
        (folder / FINDINGS).touch()
        done = subprocess.run(
            [sys.executable, "-P", "-m", "oq_nonergodic.engine.installation", str(folder)],
            env=_environment(folder),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
        *lines, _unfinished = (folder / FINDINGS).read_text("utf-8").split("\n")
    for kind, finding in map(json.loads, lines):
        found[kind].append(finding)
    if done.returncode:
        last_words = done.stderr.strip().rpartition("\n")[2]
        found["problems"].append(f"The check stopped with status {done.returncode}. {last_words}")
    return found
