"""The file calls.log: a line for every call of plain Python, written as soon as the call has ended.

A line is the CRC-32 of its JSON, a space, and the JSON. The first line says how many earlier lines
have been dropped, because a save holds all that came of them. A kill may leave the last line torn.
A line that cannot be read is left out, and its call is made again if it is needed.
"""

import base64
import json
import os
import time
import zlib
from collections.abc import Mapping
from typing import IO, Any

import jax
import numpy as np

from jaxpso._checkpoint.store import JOURNAL, JOURNAL_DRAFT, Store
from jaxpso._evaluate.host.log import CallLog, Calls
from jaxpso._evaluate.returns import Answer
from jaxpso._flat.evaluation import Scoring
from jaxpso._inputs import checks

# A power cut loses the calls since the last sync. A kill loses nothing in any case.
_SECONDS_BETWEEN_SYNCS = 1.0


class Journal:
    """Mirrors a `CallLog` in calls.log. `Checkpoint` has one if Python calls a function."""

    def __init__(self, store: Store, log: CallLog) -> None:
        self.store = store
        self.log = log
        self.path = store.folder / JOURNAL
        # If this is true, the file holds all of the log, and can be appended to.
        self.is_whole = False
        self.is_damaged = False  # Some line before the last could not be read.
        self.next_sync = 0.0
        self.has_warned_of_aux = False

    def read(self, n_settled: int) -> None:
        """Fills the log from the file. A save holds the effects of the first `n_settled` calls."""
        lines = self.path.read_bytes().split(b"\n") if self.path.exists() else []
        # This holds unless the first line can be read, and gives the true count.
        self.log.n_dropped = 0 if self.log.keeps_all else n_settled
        for line in lines:
            checksum, _, text = line.strip().partition(b" ")
            if checksum != b"%08x" % zlib.crc32(text):
                self.is_damaged |= line is not lines[-1]
            elif "dropped" in (entry := json.loads(text)):
                self.log.n_dropped = entry["dropped"]
            else:
                self.log.calls.append(_decoded_calls(entry))

    def append(self, calls: Calls) -> None:
        """Adds a line for `calls`, which must be the last in the log."""
        if not (self.is_whole and self.store.is_local):  # A bucket cannot be appended to.
            return self.rewrite()
        self.is_whole = False
        with open(self.path, "ab") as file:
            file.write(self._line_of(calls))
            self._sync(file)
        self.is_whole = True

    def rewrite(self) -> None:
        """Replaces the file, in one step, by one with the calls that the log has not dropped."""
        self.is_whole = False
        self.next_sync = 0.0
        self.store.folder.mkdir(parents=True, exist_ok=True)
        with (self.store.folder / JOURNAL_DRAFT).open("wb") as draft:
            draft.write(_line({"dropped": self.log.n_dropped}))
            draft.write(b"".join(map(self._line_of, self.log.calls)))
            self._sync(draft)
        (self.store.folder / JOURNAL_DRAFT).replace(self.path)
        self.is_whole = True

    def _sync(self, file: IO[bytes]) -> None:
        """Forces a local file onto the disk, unless that was done a moment ago."""
        if self.store.is_local and time.monotonic() > self.next_sync:
            file.flush()
            os.fsync(file.fileno())
            self.next_sync = time.monotonic() + _SECONDS_BETWEEN_SYNCS

    def _line_of(self, calls: Calls) -> bytes:
        entry = {name: _encoded(getattr(calls, name)) for name in Calls._fields if name != "answer"}
        if calls.answer is None:
            return _line(entry)
        parts = {name: part for name, part in calls.answer._asdict().items() if part is not None}
        auxes = [self._encoded_aux(aux) for aux in parts.pop("aux", ())]
        arrays = {name: _encoded(np.asarray(part)) for name, part in parts.items()}
        return _line(entry | {"answer": arrays | ({"aux": auxes} if auxes else {})})

    def _encoded_aux(self, aux: object) -> object:
        """Returns `aux` as JSON data, or None if the file cannot hold it."""
        try:
            return _encoded(aux)
        except TypeError as error:
            if self.log.keeps_all and not self.has_warned_of_aux:
                checks.warn(
                    f"A checkpoint cannot hold the {error} in aux, so a resumed run has None "
                    "there. It holds numbers, text, arrays, and lists, tuples and dicts of them."
                )
            self.has_warned_of_aux = True
            return None


def _line(entry: Mapping[str, object]) -> bytes:
    text = json.dumps(entry).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)


def _encoded(value: object) -> object:
    """Returns `value` as JSON data that keeps every bit. Raises `TypeError` if it cannot."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        if array.dtype.kind in "OV" or np.ma.isMaskedArray(value):
            raise TypeError(f"array of {array.dtype}")
        data = base64.b64encode(array.tobytes()).decode()
        return {"array": data, "dtype": array.dtype.str, "shape": array.shape}
    if isinstance(value, bool | int | float | str | None):
        return value
    if type(value) is list:
        return list(map(_encoded, value))
    if type(value) is tuple:
        return {"tuple": list(map(_encoded, value))}
    if type(value) is dict:
        return {"dict": [[_encoded(key), _encoded(item)] for key, item in value.items()]}
    raise TypeError(type(value).__name__)


def _decoded(value: object) -> Any:
    """Returns the value that `_encoded` was given. An array comes back as NumPy's."""
    if isinstance(value, list):
        return list(map(_decoded, value))
    if not isinstance(value, dict):
        return value
    if "array" in value:
        flat = np.frombuffer(base64.b64decode(value["array"]), value["dtype"])
        return flat.reshape(value["shape"]).copy()[()]
    return tuple(_decoded(value["tuple"])) if "tuple" in value else dict(_decoded(value["dict"]))


def _decoded_calls(entry: dict[str, Any]) -> Calls:
    answer = None
    if "answer" in entry:
        answer = Answer(**{name: _decoded(part) for name, part in entry.pop("answer").items()})
        if answer.scoring is not None:
            answer = answer._replace(scoring=Scoring(*answer.scoring))
    return Calls(**{name: _decoded(part) for name, part in entry.items()}, answer=answer)
