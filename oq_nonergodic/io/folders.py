"""Moving a finished folder of outputs into place, without losing anything that a user has done."""

import shutil
from collections.abc import Iterable
from pathlib import Path

from oq_nonergodic.errors import InputError
from oq_nonergodic.io.files import PathLike, atomic, check_output, checksum, read_text, write_text


def listed_checksums(manifest: Path) -> dict[Path, str]:
    """Return the files of a list in the format of sha256sum, as far as they lie in its folder."""
    lines = read_text(manifest).splitlines() if manifest.is_file() else []
    names = {Path(name): digest for digest, _, name in (line.partition("  ") for line in lines)}
    return {
        manifest.parent / name: digest
        for name, digest in names.items()
        if not name.is_absolute() and ".." not in name.parts
    }


def deliver(draft: Path, manifest: Path, last: str, inputs: Iterable[PathLike]) -> None:
    """Copy a folder's files beside a ``manifest``, which lists their checksums.

    Files that an earlier manifest lists are replaced or removed, unless they have been edited.
    The file named ``last`` is absent until all the others are in place.
    """
    target, inputs = manifest.parent, list(inputs)
    files = sorted(filter(Path.is_file, draft.rglob("*")), key=lambda path: path == draft / last)
    new = {target / path.relative_to(draft): checksum(path) for path in files}
    earlier = listed_checksums(manifest)
    for output in new:
        check_output(output, inputs)
        if output.exists() and checksum(output) not in (new[output], earlier.get(output)):
            why = "has been edited" if output in earlier else "exists, and is not ours"
            raise InputError(f"{output} {why}. Move it, or choose a new folder.")
    stale = [path for path in earlier if path not in new and path.is_file()]
    for path in [target / last, *stale]:
        is_input = any(
            path.exists() and Path(one).exists() and path.samefile(one) for one in inputs
        )
        if path == target / last or (checksum(path) == earlier[path] and not is_input):
            path.unlink(missing_ok=True)
    for path, output in zip(files, new, strict=True):
        with atomic(output) as scratch:
            shutil.copyfile(path, scratch)
    lines = (f"{digest}  {path.relative_to(target).as_posix()}\n" for path, digest in new.items())
    write_text(manifest, "".join(lines))
