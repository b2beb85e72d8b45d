"""Show that a change alters no result: `make unchanged SINCE=REVISION` calls this.

The working tree and a git revision each run the groups of `commands.py`, or those that are named
after the revision. Every table, model, figure, CSV file, page and message must then be the same,
byte for byte. The outputs stay in output/unchanged, where the revision's are used again.
"""

import difflib
import fcntl
import hashlib
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import distributions
from pathlib import Path

from commands import GROUPS

HERE, ROOT = Path(__file__).parent, Path(__file__).parents[2]
OUTPUTS = Path(os.environ.get("OQ_NONERGODIC_UNCHANGED", ROOT / "output" / "unchanged"))


def unpacked(archive, group):
    """Return a new copy of the code, so that each revision compiles its own kernels.

    Their last bits differ between the process that compiles them and one that loads them.
    """
    code = OUTPUTS / group / "code"
    shutil.rmtree(code, ignore_errors=True)
    code.mkdir()
    subprocess.run(["tar", "-x", "-C", code], input=archive, check=True)
    return code


def produce(archive, group, destination):
    """Run a group with the code in a tar archive. All do that at one path, which reports hold."""
    folder = OUTPUTS / group / "work"
    shutil.rmtree(folder, ignore_errors=True)
    (folder / "home" / "oqdata").mkdir(parents=True)
    variables = {
        "PYTHONPATH": str(unpacked(archive, group)),
        "HOME": str(folder / "home"),
        "OQ_DATADIR": str(folder / "home" / "oqdata"),
        "OQ_DISTRIBUTE": "no",
        "OPENBLAS_NUM_THREADS": "1",
        "PYTHONHASHSEED": "0",
        "CI": "true",
    }
    command = [sys.executable, HERE / "produce.py", group]
    subprocess.run(command, cwd=folder, env=os.environ | variables, check=True)
    shutil.rmtree(destination, ignore_errors=True)
    return folder.rename(destination)


def fingerprint(commit, group):
    """Return a name for all that decides a group's outputs: code, inputs and libraries."""
    inputs = [HERE / "produce.py", ROOT / "tests" / "synthetic.py"]
    inputs += sorted(path for path in (ROOT / "demo_jobs").glob("*/*") if path.is_file())
    libraries = sorted({f"{one.name} {one.version}" for one in distributions()})
    facts = [commit, GROUPS[group], libraries, [path.read_bytes() for path in inputs]]
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:12]


def outputs_at(commit, group):
    """Return the folder of a commit's outputs, and produce them if they are not there."""
    folder = OUTPUTS / group / fingerprint(commit, group)
    if folder.exists():
        return folder
    return produce(subprocess.check_output(["git", "archive", commit], cwd=ROOT), group, folder)


def working_tree():
    """Return the code as it stands, as a tar archive."""
    parts = ["oq_nonergodic", "_oq_nonergodic_hook.py", "gsim_tables", "demo_jobs"]
    return subprocess.check_output(["tar", "-c", "--exclude=__pycache__", *parts], cwd=ROOT)


def contents(folder):
    """Return the outputs by name, without the engine's own files and the time of its exports."""
    found = {}
    for path in sorted(folder.rglob("*")):
        name = path.relative_to(folder)
        if path.is_file() and name.parts[0] != "home" and path.suffix != ".log":
            data = path.read_bytes()
            if path.suffix == ".csv" and data.startswith(b"#"):
                data = data.partition(b"\n")[2]
            elif path.name == ".results.sha256":  # it hashes that time, and each file is compared
                data = re.sub(rb"(?m)^[0-9a-f]{64}(?=.*\.csv$)", b"", data)
            found[str(name)] = data
    return found


def differences(before, after):
    """Return the number of files that differ, and lines that say how."""
    old, new = contents(before), contents(after)
    changed = [name for name in sorted({*old, *new}) if old.get(name) != new.get(name)]
    lines = []
    for name in changed:
        lines.append(f"differs: {after / name}")
        if name.endswith((".txt", ".csv", ".json", ".xml", ".html", ".ini")):
            texts = (files.get(name, b"").decode().splitlines() for files in (old, new))
            lines += [f"    {x[:200]}" for x in list(difflib.unified_diff(*texts, n=0))[2:40]]
    return len(changed), [*lines, f"{len(changed)} of {len(old)} files differ from {before}"]


def compare(commit, group):
    """Print how a group's outputs differ from a commit's, and return how many do."""
    (OUTPUTS / group).mkdir(parents=True, exist_ok=True)
    with (OUTPUTS / group / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        before = outputs_at(commit, group)
        after = produce(working_tree(), group, OUTPUTS / group / ROOT.name)
        count, lines = differences(before, after)
    print(f"{group}, {len(GROUPS[group])} commands:", *lines, sep="\n", flush=True)
    return count


def main(revision, *groups):
    if unknown := set(groups) - set(GROUPS):
        sys.exit(f"There is no group {', '.join(unknown)}. Choose from {', '.join(GROUPS)}.")
    command = ["git", "rev-parse", f"{revision}^{{commit}}"]
    commit = subprocess.check_output(command, cwd=ROOT, text=True).strip()
    with ThreadPoolExecutor(2) as pool:
        return sum(pool.map(lambda group: compare(commit, group), groups or GROUPS)) > 0


if __name__ == "__main__":
    sys.exit(int(main(*sys.argv[1:])))
