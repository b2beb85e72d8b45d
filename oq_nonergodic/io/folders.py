"""Writing a set of files into a folder, which then holds the whole old result or the whole new one.

The files are written in a hidden draft inside the folder, and so on its disk. When all are
complete, renames exchange them for the earlier ones. A manifest lists their checksums, which tells
the next run which files are ours to replace. Every other file is the user's, and is never touched.
"""

import os
import re
import shutil
import socket
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from oq_nonergodic.errors import InputError
from oq_nonergodic.io import signals
from oq_nonergodic.io.files import (
    PathLike,
    check_replaceable,
    checksum,
    is_among,
    make_folder,
    read_text,
    write_text,
)
from oq_nonergodic.io.places import cannot_write, check_writable, lack_of_room

_DRAFT = ".oq-nonergodic-draft"
_IN_A_DRAFT = re.compile(rf"{re.escape(_DRAFT)}[^/\\]*[/\\]new[/\\]?")
_CHECKSUMS = re.compile(r"(?:[0-9a-f]{64}  .+\n+)*")
_MOVE_IT = "Move it, or choose a new folder."


def listed_checksums(manifest: Path) -> dict[Path, str]:
    """Return the files of a list in the format of sha256sum, as far as they lie in its folder."""
    lines = re.findall(r"[^\r\n]+", read_text(manifest)) if manifest.is_file() else []
    names = {Path(name): digest for digest, _, name in (line.partition("  ") for line in lines)}
    return {
        manifest.parent / name: digest
        for name, digest in names.items()
        if not name.is_absolute() and ".." not in name.parts
    }


def write_manifest(manifest: Path, checksums: dict[str, str]) -> None:
    """List files, by their paths from the manifest's folder, in the format of sha256sum."""
    write_text(manifest, "".join(f"{digest}  {name}\n" for name, digest in checksums.items()))


def without_drafts(text: str) -> str:
    """Return a message with each file of a draft under the name that it will have."""
    return _IN_A_DRAFT.sub("", text)


@dataclass(frozen=True)
class Destination:
    """A folder that takes a command's files, and how to tell those from the user's.

    ``manifest`` is the name of the list of checksums, or None to keep none. Where there is no such
    list, as earlier releases wrote none, ``recognize`` finds our files in a folder by their
    contents. The file named ``last`` is absent until all the others are in place. The files in
    ``renewed`` are inputs that the new result takes in, so it may replace them, edited or not.
    """

    folder: Path
    manifest: str | None
    inputs: Sequence[PathLike | None] = ()
    recognize: Callable[[Path], Iterable[Path]] = lambda _: ()
    last: str = ""
    renewed: Collection[Path] = ()

    def check(self, *patterns: str, begun: Path | None = None) -> None:
        """Refuse a folder that cannot be written, or where names to come are the user's files.

        The names are given as glob patterns. Call it before the work. ``begun`` is a folder that
        holds some of the files already, each of which may replace an equal one.
        """
        check_writable(self.folder)
        found = [path for pattern in patterns for path in sorted(self.folder.glob(pattern))]
        known = (
            {self.folder / n: digest for n, digest in checksums_in(begun).items()} if begun else {}
        )
        self._check_free(dict.fromkeys(found) | known, self._earlier())

    @contextmanager
    def drafted(self, keep: Collection[str] = ()) -> Iterator[Path]:
        """Yield an empty folder. If the block succeeds, its files replace the earlier result.

        The earlier files that are named in ``keep`` become part of the new result.
        """
        with signals.raised_as_stopped(), _workspace(self.folder) as workspace:
            try:
                draft = make_folder(workspace / "new")
                yield draft
                self._commit(draft, workspace / "old", keep)
            except InputError as error:
                error.args = (without_drafts(str(error)),)
                raise
        _remove_abandoned_drafts(self.folder)

    def copy_from(self, finished: Path) -> None:
        """Replace the earlier result by a copy of a finished folder, which may be on any disk."""
        with self.drafted() as draft:
            for path in filter(Path.is_file, finished.rglob("*")):
                target = draft / path.relative_to(finished)
                shutil.copyfile(path, make_folder(target.parent) / target.name)

    def earlier_names(self) -> list[str]:
        """Return the files of the result that the folder holds, by their paths from it."""
        return [path.relative_to(self.folder).as_posix() for path in self._earlier()]

    def _earlier(self) -> dict[Path, str | None]:
        """Return the earlier result's files, with their checksums as written if those are known."""
        if self.manifest and (self.folder / self.manifest).is_file():
            if not _CHECKSUMS.fullmatch(read_text(self.folder / self.manifest)):
                raise InputError(f"{self.folder / self.manifest} is not ours. {_MOVE_IT}")
            listed = listed_checksums(self.folder / self.manifest)
            return {path: digest for path, digest in listed.items() if path.is_file()}
        return dict.fromkeys(self.recognize(self.folder))

    def _check_free(self, new: dict[Path, str | None], earlier: dict[Path, str | None]) -> None:
        """Refuse to replace a file, unless it is ours and unedited, or it equals the new one."""
        for path in (path for path in new if os.path.lexists(path) and path not in self.renewed):
            if path.is_dir():
                raise InputError(f"{path} is a folder, in a file's place. {_MOVE_IT}")
            check_replaceable(path, self.inputs)
            is_ours = path in earlier and _is_unedited(path, earlier[path])
            if not (is_ours or (new[path] and path.is_file() and checksum(path) == new[path])):
                why = "has been edited" if path in earlier else "exists, and is not ours"
                raise InputError(f"{path} {why}. {_MOVE_IT}")

    def _commit(self, draft: Path, aside: Path, keep: Collection[str]) -> None:
        new, earlier = checksums_in(draft), self._earlier()
        self._check_free({self.folder / name: new[name] for name in new}, earlier)
        leaving, kept = [name for name in new if os.path.lexists(self.folder / name)], {}
        for path, digest in earlier.items():
            if (name := path.relative_to(self.folder).as_posix()) in new:
                continue
            if name in keep:
                kept[name] = digest or checksum(path)
            elif _is_unedited(path, digest) and not is_among(path, self.inputs):
                leaving.append(name)
        leaving.sort(key=lambda name: name != self.last)
        coming = sorted(new, key=lambda name: name == self.last)
        if self.manifest:  # last out and first in, it lists all that even SIGKILL can leave
            write_manifest(draft / self.manifest, kept | {name: new[name] for name in coming})
            leaving += [self.manifest] if (self.folder / self.manifest).is_file() else []
            coming.insert(0, self.manifest)
        moves = [(self.folder / name, aside / name) for name in leaving]
        moves += [(draft / name, self.folder / name) for name in coming]
        with signals.held_off():
            _move_all_or_none(moves)
            _remove_empty({self.folder / parent for name in leaving for parent in _parents(name)})


def checksums_in(folder: Path) -> dict[str, str]:
    """Return the SHA-256 of every file under a folder, by its path from there."""
    files = sorted(filter(Path.is_file, folder.rglob("*")))
    return {path.relative_to(folder).as_posix(): checksum(path) for path in files}


def _is_unedited(path: Path, digest: str | None) -> bool:
    return digest is None or checksum(path) == digest


def _parents(name: str) -> Sequence[Path]:
    """Return the folders on the way to a relative path."""
    return Path(name).parents[:-1]


def _missing(folder: Path) -> list[Path]:
    """Return the folders that creating one would create."""
    return [path for path in (folder, *folder.parents) if not os.path.lexists(path)]


def _remove_empty(folders: Iterable[Path]) -> None:
    for folder in sorted(folders, reverse=True):
        with suppress(OSError):
            folder.rmdir()


def _move_all_or_none(moves: list[tuple[Path, Path]]) -> None:
    done, created = [], []
    try:
        for source, target in moves:
            created += _missing(target.parent)
            target.parent.mkdir(parents=True, exist_ok=True)
            os.replace(source, target)
            done.append((source, target))
    except BaseException:
        try:
            for source, target in reversed(done):
                os.replace(target, source)
        except OSError as error:
            raise _NotRestored(error.strerror) from error
        _remove_empty(created)
        raise


class _NotRestored(Exception):
    """The disk failed during an exchange, and again while that was undone."""


def _draft_prefix() -> str:
    return f"{_DRAFT}-{socket.gethostname()}-"


@contextmanager
def _workspace(folder: Path) -> Iterator[Path]:
    """Yield a hidden folder inside another. Remove it, and any empty folder made to hold it."""
    check_writable(folder)
    created, workspace = _missing(folder), None
    try:
        with signals.held_off():
            prefix = f"{_draft_prefix()}{os.getpid()}-"
            workspace = folder / Path(tempfile.mkdtemp("", prefix, make_folder(folder))).name
        yield workspace
    except _NotRestored as error:
        assert workspace is not None
        aside, workspace = workspace / "old", None
        raise InputError(
            f"The disk of {folder} failed: {error}. Move the earlier files back from {aside}."
        ) from error
    except OSError as error:
        if lack_of_room(error) or _DRAFT in f"{error.filename} {error.filename2}":
            raise cannot_write(f"in {folder}", error) from error
        raise
    finally:
        with signals.held_off():
            if workspace:
                shutil.rmtree(workspace, ignore_errors=True)
            _remove_empty(created)


def _remove_abandoned_drafts(folder: Path) -> None:
    """Remove the drafts of this machine's processes that were killed outright."""
    if os.name != "posix":  # elsewhere, there is no harmless signal with which to ask
        return
    for draft in folder.glob(f"{_draft_prefix()}*"):
        process = draft.name.removeprefix(_draft_prefix()).partition("-")[0]
        with suppress(ValueError, PermissionError):
            try:
                os.kill(int(process), 0)
            except ProcessLookupError:
                shutil.rmtree(draft, ignore_errors=True)
