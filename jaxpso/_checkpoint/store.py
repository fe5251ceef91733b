"""A folder of numbered saves, any of which is either whole or absent.

jaxpso.json   the format version, what identifies the run, and a checksum of both
save-N/       named arrays, written by Orbax under another name and then renamed
calls.log     the calls of plain Python; see `journal`
jaxpso.lock   empty; the operating system holds a lock on it while a run uses the folder
"""

import contextlib
import itertools
import json
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpso._checkpoint.manifest import Manifest
from jaxpso._inputs import checks
from jaxpso._inputs.digest import digest

FORMAT_VERSION = 6
_MANIFEST = "jaxpso.json"
_MANIFEST_DRAFT = "jaxpso.json.tmp"
_LOCK = "jaxpso.lock"
JOURNAL = "calls.log"
JOURNAL_DRAFT = "calls.log.tmp"
# This matches the folder of a save. Its second group is the suffix of one that is not whole.
_SAVE = re.compile(r"save-(\d+)(\.orbax-checkpoint-tmp.*)?")
_URL = re.compile(r"([a-zA-Z][\w+.-]+):/+(.*)", re.S)  # `Path` leaves one of the two slashes.
_EMPTY = "-empty-"  # This joins the name of an array without elements to its shape.
_SPECIAL = set("[]*?\\")  # Orbax or TensorStore would misread a path with these characters.
_SCHEMES = ("gs",)  # Orbax can write to URLs of these kinds.
_MOST_FILES_SHOWN = 5  # An error names at most this many foreign files, to stay readable.


def read_folder(checkpoint: object) -> str:
    """Checks the user's `checkpoint` argument, and returns an absolute path or a whole URL."""
    if not isinstance(checkpoint, str | os.PathLike) or checkpoint == "":
        raise TypeError(f"checkpoint must be the path of a folder, got {checkpoint!r}.")
    if (url := _URL.fullmatch(os.fspath(checkpoint))) is None:
        return str(Path(checkpoint).expanduser().resolve())
    if url[1] not in _SCHEMES:
        raise ValueError(f"checkpoint must be a local folder or a gs:// URL, got {checkpoint!r}.")
    return f"{url[1]}://{url[2]}"


def _storable(name: str, array: np.ndarray) -> tuple[str, np.ndarray]:
    """Returns the name and the array to give to Orbax.

    Orbax refuses an array without elements. That is stored as one zero of its dtype, with its shape
    in the name.
    """
    if array.size:
        return name, array
    return f"{name}{_EMPTY}{'x'.join(map(str, array.shape))}", np.zeros(1, array.dtype)


def _as_saved(name: str, array: np.ndarray) -> tuple[str, np.ndarray]:
    """Returns the name and the array that `_storable` was given."""
    name, is_empty, shape = name.partition(_EMPTY)
    return name, np.zeros(list(map(int, shape.split("x"))), array.dtype) if is_empty else array


class Store:
    """Reads and writes the files of a folder for `Checkpoint`, and knows nothing of their meaning.

    It makes the folder if need be, and refuses one that holds any other files.
    """

    def __init__(self, folder: str) -> None:
        self.orbax = checks.import_extra("orbax.checkpoint", "checkpoint", "orbax-checkpoint")
        epath = checks.import_extra("etils.epath", "checkpoint", "orbax-checkpoint")
        self.folder = epath.Path(folder)
        self.is_local = not _URL.fullmatch(folder)
        if self.folder.exists() and not self.folder.is_dir():
            raise self.error("is a file, not a folder")
        self.folder.mkdir(parents=True, exist_ok=True)
        expected = (_MANIFEST, _MANIFEST_DRAFT, _LOCK, JOURNAL, JOURNAL_DRAFT)
        others = [
            name for name in self._names() if name not in expected and not _SAVE.fullmatch(name)
        ]
        if others:
            raise self.error(f"holds other files: {', '.join(others[:_MOST_FILES_SHOWN])}")

    def error(self, problem: str) -> ValueError:
        """Returns the error for a folder that cannot be used. `problem` completes its sentence."""
        return ValueError(
            f"The checkpoint folder {self.folder} {problem}. It has been left as it was; "
            "use another folder for a new run."
        )

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps other runs out of the folder for the block, and raises if one is using it.

        A lock ends with its process. A bucket has none, and a read-only folder needs none.
        """
        filelock = checks.import_extra("filelock", "checkpoint", "filelock")
        with contextlib.ExitStack() as stack:
            if self.is_local and os.access(self.folder, os.W_OK):
                try:
                    stack.enter_context(filelock.FileLock(self.folder / _LOCK, timeout=0))
                except filelock.Timeout:
                    raise self.error("is in use by another run") from None
                except (OSError, NotImplementedError):
                    pass  # The file system has no locks, as on many clusters.
            yield

    def require_writable(self) -> None:
        try:
            (self.folder / _MANIFEST_DRAFT).write_text("{}")
            (self.folder / _MANIFEST_DRAFT).unlink()
        except OSError as error:
            error.add_note(f"The checkpoint folder {self.folder} cannot be written to.")
            raise

    def read_manifest(self) -> Manifest | None:
        """Returns the manifest in the format that it was written in, or None for a new folder."""
        path = self.folder / _MANIFEST
        if not path.exists():
            if self._numbers() or (self.folder / JOURNAL).exists():
                raise self.error(f"is damaged: {_MANIFEST} is missing")
            return None
        try:
            manifest = json.loads(path.read_text())
            version = manifest["format_version"]
        except (ValueError, KeyError, TypeError) as error:
            raise self.error(f"is damaged: {_MANIFEST} cannot be read") from error
        if version not in range(1, FORMAT_VERSION + 1):
            raise self.error(
                f"has format version {version}; this jaxpso reads up to {FORMAT_VERSION}"
            )
        if manifest.pop("checksum", None) != digest(json.dumps(manifest)):
            raise self.error(f"is damaged: {_MANIFEST} does not match its checksum")
        return manifest

    def read(self) -> dict[str, np.ndarray]:
        """Returns the arrays of the latest save, or an empty dict if there is no save."""
        if not (numbers := self._numbers()):
            return {}
        name = f"save-{max(numbers)}"
        try:
            with self._plain_path() as folder:
                self._read_every_chunk(folder / name)
                stored = self._checkpointer().restore(folder / name)
            arrays = dict(itertools.starmap(_as_saved, stored.items()))
            checksum = arrays.pop("checksum").tobytes().decode()
        except Exception as error:  # Orbax and TensorStore raise many kinds.
            raise self.error(f"is damaged: {name} cannot be read") from error
        if checksum != digest(arrays):
            raise self.error(f"is damaged: {name} does not match its checksum")
        return arrays

    def write_manifest(self, contents: Manifest) -> None:
        """Replaces the manifest in one step, so that a kill leaves either the old or the new."""
        self.folder.mkdir(parents=True, exist_ok=True)
        manifest = {"format_version": FORMAT_VERSION, **contents}
        with (self.folder / _MANIFEST_DRAFT).open("w") as draft:
            draft.write(json.dumps(manifest | {"checksum": digest(json.dumps(manifest))}))
            draft.flush()
            if self.is_local:
                os.fsync(draft.fileno())
        (self.folder / _MANIFEST_DRAFT).replace(self.folder / _MANIFEST)

    def write(self, contents: Manifest, arrays: dict[str, np.ndarray]) -> None:
        """Writes the manifest, adds a save, and only then removes the older saves.

        A kill may come in between, so `contents` must hold for the older saves too.
        """
        self.write_manifest(contents)
        name = f"save-{max(self._numbers(), default=0) + 1}"
        checksum = np.frombuffer(digest(arrays).encode(), np.uint8)
        stored = dict(itertools.starmap(_storable, arrays.items()))
        with self._plain_path() as folder:
            self._checkpointer().save(folder / name, stored | {"checksum": checksum})
        for old in self._names():
            if old != name and _SAVE.fullmatch(old):
                (self.folder / old).rmtree(missing_ok=True)

    def clear(self) -> None:
        """Removes the saves, the journal and the manifest.

        The manifest goes last, so that a kill on the way leaves a folder that opens.
        """
        for name in filter(_SAVE.fullmatch, self._names()):
            # A save under its temporary name counts as absent, however much of it is left.
            doomed = self.folder / f"{name}.orbax-checkpoint-tmp"
            (self.folder / name).replace(doomed)
            doomed.rmtree()
        (self.folder / JOURNAL).unlink(missing_ok=True)
        (self.folder / _MANIFEST).unlink(missing_ok=True)

    @contextlib.contextmanager
    def _plain_path(self) -> Iterator[Path]:
        """Yields the folder, or a temporary link to it if its path has special characters.

        Orbax would read such a path as a glob, or TensorStore would split it.
        """
        if not self.is_local or set(str(self.folder)).isdisjoint(_SPECIAL - {os.sep}):
            yield self.folder
            return
        with tempfile.TemporaryDirectory() as scratch:
            link = os.path.join(scratch, "checkpoint")
            os.symlink(self.folder, link, target_is_directory=True)
            yield type(self.folder)(link)

    def _read_every_chunk(self, save: Path) -> None:
        """Reads the chunks of a save one by one, so that damage raises here and not in Orbax.

        If one of Orbax's own reads fails, the others outlive its event loop.
        """
        tensorstore = checks.import_extra("tensorstore", "checkpoint", "orbax-checkpoint")
        path = f"{save}/"
        base = {"driver": "file", "path": path} if self.is_local else path
        chunks = tensorstore.KvStore.open({"driver": "ocdbt", "base": base}).result()
        for key in chunks.list().result():
            chunks.read(key).result()

    def _names(self) -> list[str]:
        # macOS leaves this file in any folder that is looked at.
        return sorted(path.name for path in self.folder.iterdir() if path.name != ".DS_Store")

    def _numbers(self) -> list[int]:
        """Returns the numbers of the saves that are whole."""
        matches = map(_SAVE.fullmatch, self._names())
        return [int(match[1]) for match in matches if match and not match[2]]

    def _checkpointer(self) -> Any:
        """Returns an Orbax checkpointer that waits for no other process: each has a folder."""
        orbax = self.orbax
        me = jax.process_index()
        alone = orbax.options.MultiprocessingOptions(
            primary_host=me, active_processes={me}, barrier_sync_key_prefix=f"jaxpso-{me}"
        )
        handler = orbax.PyTreeCheckpointHandler(multiprocessing_options=alone)
        return orbax.Checkpointer(handler, multiprocessing_options=alone)
