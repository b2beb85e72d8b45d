"""Show that a change alters no result: `make unchanged SINCE=REVISION` calls this.

The working tree and a git revision each run `produce.py`. Every table, model, figure, CSV file,
page and message must then be the same, byte for byte.
"""

import difflib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]


def produce(package_root, scratch, name):
    """Return the folder of one revision's outputs. Both run at one path, which reports hold."""
    folder = scratch / "work"
    (folder / "home" / "oqdata").mkdir(parents=True)
    variables = {
        "PYTHONPATH": str(package_root),
        "HOME": str(folder / "home"),
        "OQ_DATADIR": str(folder / "home" / "oqdata"),
        "OQ_DISTRIBUTE": "no",
        "OPENBLAS_NUM_THREADS": "1",
        "PYTHONHASHSEED": "0",
        "CI": "true",
    }
    script = Path(__file__).with_name("produce.py")
    subprocess.run([sys.executable, script], cwd=folder, env=os.environ | variables, check=True)
    return folder.rename(scratch / name)


def contents(folder):
    """Return the outputs by name, without the engine's own files and the time of its exports."""
    found = {}
    for path in sorted(folder.rglob("*")):
        name = path.relative_to(folder)
        if path.is_file() and name.parts[0] != "home" and path.suffix != ".log":
            data = path.read_bytes()
            is_export = path.suffix == ".csv" and data.startswith(b"#")
            found[str(name)] = data.partition(b"\n")[2] if is_export else data
    return found


def report_differences(before, after):
    """Print the files that differ, and return how many do."""
    old, new = contents(before), contents(after)
    changed = [name for name in sorted({*old, *new}) if old.get(name) != new.get(name)]
    for name in changed:
        print(f"differs: {name}")
        if name.endswith((".txt", ".csv", ".json", ".xml", ".html")):
            texts = (files.get(name, b"").decode().splitlines() for files in (old, new))
            for line in list(difflib.unified_diff(*texts, n=0))[2:40]:
                print("   ", line[:200])
    print(f"{len(changed)} of {len(old)} files differ.")
    return len(changed)


def main(revision):
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        archive = subprocess.check_output(["git", "archive", revision], cwd=ROOT)
        (scratch / "revision").mkdir()
        subprocess.run(["tar", "-x", "-C", scratch / "revision"], input=archive, check=True)
        before = produce(scratch / "revision", scratch, "before")
        return report_differences(before, produce(ROOT, scratch, "after")) > 0


if __name__ == "__main__":
    sys.exit(int(main(sys.argv[1])))
