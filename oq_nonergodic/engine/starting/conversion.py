"""Whether a converted job's files are still those that `convert` wrote."""

import os
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from oq_nonergodic.engine.gsim.cache import open_table
from oq_nonergodic.engine.jobs.inputs import branch_tables
from oq_nonergodic.engine.jobs.run_notices import CHECKSUMS, STUDY
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.io.files import checksum, read_text
from oq_nonergodic.io.folders import listed_checksums
from oq_nonergodic.notices import Notice


def _not_rebuilt(folder: Path, written: dict[Path, str]) -> Iterator[Notice]:
    """Warn of edits to the study, its site terms or its sigma, which a job never reads."""
    if (study := folder / STUDY) not in written or not study.is_file():
        return
    edited = [STUDY]
    if checksum(study) == written[study]:
        own = tomllib.loads(read_text(study)).get("record", {}).get("own_files", {})
        present = (name for name in own if (folder / name).is_file())
        edited = [name for name in present if checksum(folder / name) != own[name]]
    if edited:
        yield Notice(
            "study-not-rebuilt",
            f"Changed since the job was converted, without effect on this run: {listing(edited)}. "
            f"To apply the changes, run `oq-nonergodic convert --study {STUDY} -o FOLDER`.",
        )


def check_files(oq: Any) -> Iterator[Notice]:
    """Refuse a table that has changed, and yield a warning on the other files that have.

    A user may edit any of those. Files that the conversion did not write are not checked.
    """
    folder = Path(os.path.abspath(oq.base_path))
    written = listed_checksums(folder / CHECKSUMS)
    tables = set(map(Path, branch_tables(oq)))
    for table in sorted(tables & written.keys()):
        if open_table(str(table)).digest != written[table]:
            raise InputError(
                f"{table} is not the table that `convert` wrote: it has been damaged or replaced. "
                "Copy it again, or convert the job again. If you replaced it yourself, delete its "
                f"line in {CHECKSUMS}."
            )
    yield from _not_rebuilt(folder, written)
    read = {Path(os.path.abspath(path)) for path in oq._input_files} - tables
    edited = [path for path in sorted(read & written.keys()) if checksum(path) != written[path]]
    if edited:
        names = listing(path.relative_to(folder).as_posix() for path in edited)
        yield Notice(
            "edited-since-conversion",
            f"Changed since the job was converted, and used as it is now: {names}.",
        )
