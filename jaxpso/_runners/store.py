"""A folder of numbered saves, any of which is either whole or absent.

jaxpso.json   the format version, the settings of the run, and a checksum of both
save-N/       named arrays, written by Orbax under another name and then renamed
"""

import json
import os
import re
import shutil
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpso._base import checks
from jaxpso._runners.identity import digest

FORMAT_VERSION = 1
_MANIFEST, _MANIFEST_DRAFT = "jaxpso.json", "jaxpso.json.tmp"
_SAVE = re.compile(r"save-(\d+)(\.orbax-checkpoint-tmp.*)?")


class Store:
    def __init__(self, folder: Path) -> None:
        self.orbax = checks.import_extra("orbax.checkpoint", "checkpoint", "orbax-checkpoint")
        self.folder = folder
        if folder.exists() and not folder.is_dir():
            raise self.error("is a file, not a folder")
        folder.mkdir(parents=True, exist_ok=True)
        own = (_MANIFEST, _MANIFEST_DRAFT)
        others = [name for name in self._names() if name not in own and not _SAVE.fullmatch(name)]
        if others:
            raise self.error(f"holds other files: {', '.join(others[:5])}")

    def error(self, problem: str) -> ValueError:
        return ValueError(
            f"The checkpoint folder {self.folder} {problem}. It has been left as it was; "
            "use another folder for a new run."
        )

    def read_manifest(self) -> dict[str, Any] | None:
        path = self.folder / _MANIFEST
        if not path.exists():
            if self._numbers():
                raise self.error(f"is damaged: {_MANIFEST} is missing")
            return None
        try:
            manifest = json.loads(path.read_text())
            version = manifest["format_version"]
        except (ValueError, KeyError, TypeError) as error:
            raise self.error(f"is damaged: {_MANIFEST} cannot be read") from error
        if version != FORMAT_VERSION:
            raise self.error(f"has format version {version}; this jaxpso reads {FORMAT_VERSION}")
        if manifest.pop("checksum", None) != digest(json.dumps(manifest)):
            raise self.error(f"is damaged: {_MANIFEST} does not match its checksum")
        return manifest

    def write_manifest(self, contents: dict[str, Any]) -> None:
        manifest = {"format_version": FORMAT_VERSION, **contents}
        with (self.folder / _MANIFEST_DRAFT).open("w") as draft:
            json.dump(manifest | {"checksum": digest(json.dumps(manifest))}, draft, indent=1)
            draft.flush()
            os.fsync(draft.fileno())
        (self.folder / _MANIFEST_DRAFT).replace(self.folder / _MANIFEST)

    def read(self) -> dict[str, np.ndarray] | None:
        """The arrays of the latest save, if there is one."""
        if not (numbers := self._numbers()):
            return None
        name = f"save-{max(numbers)}"
        try:
            arrays = dict(self._checkpointer().restore(self.folder / name))
            checksum = arrays.pop("checksum").tobytes().decode()
        except Exception as error:  # Orbax and TensorStore raise many kinds
            raise self.error(f"is damaged: {name} cannot be read") from error
        if checksum != digest(arrays):
            raise self.error(f"is damaged: {name} does not match its checksum")
        return arrays

    def write(self, arrays: dict[str, np.ndarray]) -> None:
        """Adds a save, and only then removes the older ones."""
        name = f"save-{max(self._numbers(), default=0) + 1}"
        checksum = np.frombuffer(digest(arrays).encode(), np.uint8)
        self._checkpointer().save(self.folder / name, arrays | {"checksum": checksum})
        for old in self._names():
            if old != name and _SAVE.fullmatch(old):
                shutil.rmtree(self.folder / old, ignore_errors=True)

    def _names(self) -> list[str]:
        # macOS leaves this file in any folder that is looked at.
        return sorted(name for name in os.listdir(self.folder) if name != ".DS_Store")

    def _numbers(self) -> list[int]:
        matches = map(_SAVE.fullmatch, self._names())
        return [int(match[1]) for match in matches if match and not match[2]]

    def _checkpointer(self) -> Any:
        """One that waits for no other process: each has a folder of its own."""
        orbax, me = self.orbax, jax.process_index()
        alone = orbax.options.MultiprocessingOptions(
            primary_host=me, active_processes={me}, barrier_sync_key_prefix=f"jaxpso-{me}"
        )
        handler = orbax.PyTreeCheckpointHandler(multiprocessing_options=alone)
        return orbax.Checkpointer(handler, multiprocessing_options=alone)
