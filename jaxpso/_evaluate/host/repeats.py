"""Avoids calling plain Python twice for one point, in spaces where candidates can repeat."""

import collections
import functools
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxpso._evaluate.host.batch import Batch
from jaxpso._space.points import SpacePoints

_MOST_REMEMBERED_BYTES = 2**26
_OVERHEAD_BYTES = 256  # of the Python objects of one entry
_MOST_TO_EXHAUST = 10**5  # without a budget, only a space this small is watched for its end
_N_NEIGHBOURS_TRIED = 40


class _RepeatKey(NamedTuple):
    owner: int  # a problem, or a swarm
    point: bytes


class NewRows(NamedTuple):
    rows: np.ndarray
    n_allowed: int  # how many of them the swarm's budget allows
    is_exhausted: bool  # the swarm has now seen every point


class Repeats:
    """The values that have been evaluated, and the points that each swarm has seen.

    With a `budget` of evaluations, a swarm that asks for a point again gets an unseen one nearby.
    So the budget is spent on new points, and a budget that covers the space sees all of it.
    """

    def __init__(self, points: Callable[[int], SpacePoints], budget: int | None) -> None:
        self.points = functools.lru_cache(256)(points)
        self.budget = budget
        self.known: dict[_RepeatKey, np.ndarray] = {}  # by problem and point, the latest last
        self.seen: dict[int, dict[bytes, None]] = collections.defaultdict(dict)  # by swarm
        self.unsaved: list[tuple[dict[Any, Any], Any]] = []  # entries of a step that has not ended
        self.unseen: dict[int, Iterator[np.ndarray]] = {}

    def unknown(self, batch: Batch) -> np.ndarray:
        """The first index of each point whose value is not known."""
        keys = list(enumerate(self._keys(batch)))
        firsts = {key: i for i, key in reversed(keys) if key not in self.known}
        return np.array(sorted(firsts.values()), int)

    def complete(self, table: np.ndarray, batch: Batch, is_called: bool) -> None:
        """Remembers the rows of `table` that were evaluated, and fills in the others."""
        keys = self._keys(batch)
        if not keys:
            return
        new = batch.due.tolist()
        for i in new:
            self.known[keys[i]] = np.append(table[i, :-1], is_called)
            self.unsaved.append((self.known, keys[i]))
        for i in sorted(set(range(len(keys))) - set(new)):
            self.known[keys[i]] = self.known.pop(keys[i])  # makes it the latest
            table[i] = self.known[keys[i]]
        entry_bytes = len(keys[0].point) + table[0].nbytes + _OVERHEAD_BYTES
        while len(self.known) * entry_bytes > _MOST_REMEMBERED_BYTES:
            del self.known[next(iter(self.known))]

    def without_repeats(self, rows: np.ndarray, swarm: int, problem: int) -> NewRows:
        """One swarm's candidates, with an unseen point in the place of each repeat."""
        points = self.points(problem)
        seen = self.seen[swarm]
        rows = rows.copy()
        if self.budget is None and points.size > _MOST_TO_EXHAUST:
            return NewRows(rows, len(rows), is_exhausted=False)
        for i, row in enumerate(rows):
            if len(seen) >= points.size:
                break
            if len(seen) == self.budget:
                return NewRows(rows, i, is_exhausted=False)
            if (key := self._key(row)) in seen and self.budget is not None:
                rows[i] = next(
                    (new for new in self._others(row, swarm, points) if self._key(new) not in seen),
                    row,
                )
                key = self._key(rows[i])
            if key not in seen:
                seen[key] = None
                self.unsaved.append((seen, key))
        return NewRows(rows, len(rows), is_exhausted=len(seen) >= points.size)

    def _keys(self, batch: Batch) -> list[_RepeatKey]:
        rows = np.where(self.points(0).active(batch.rows), batch.rows, 0)
        return [
            _RepeatKey(int(own), row.tobytes())
            for own, row in zip(batch.problems, rows, strict=True)
        ]

    def _key(self, row: np.ndarray) -> bytes:
        return np.where(self.points(0).active(row), row, 0).tobytes()

    def _others(self, row: np.ndarray, swarm: int, points: SpacePoints) -> Iterator[np.ndarray]:
        """SpacePoints at a growing distance from `row`, and then all points. It is repeatable."""
        rng = np.random.default_rng([swarm, len(self.seen[swarm]), zlib.crc32(row.tobytes())])
        for attempt in range(_N_NEIGHBOURS_TRIED):
            yield points.near(row, 1 + attempt // 5, rng)
        if points.size < np.inf:  # not `yield from`, which would close it with this generator
            rest = self.unseen.setdefault(swarm, iter(points))
            while (point := next(rest, None)) is not None:
                yield point

    def end_step(self) -> None:
        self.unsaved.clear()

    def forget_step(self) -> None:
        """Removes what was seen since the last whole step, since that step will be repeated."""
        for entries, key in self.unsaved:
            entries.pop(key, None)
        self.unsaved.clear()
        self.unseen.clear()

    def arrays(self) -> dict[str, np.ndarray]:
        """For a checkpoint, between two steps."""
        seen = [_RepeatKey(swarm, key) for swarm, keys in self.seen.items() for key in keys]
        arrays = {"known_values": np.array(list(self.known.values()))} if self.known else {}
        for name, entries in (("known", list(self.known)), ("seen", seen)):
            if entries:
                arrays[f"{name}_owners"] = np.array([owner for owner, _ in entries])
                arrays[f"{name}_points"] = np.array([np.frombuffer(key) for _, key in entries])
        return arrays

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        def entries(name: str) -> Iterator[_RepeatKey]:
            owners = arrays.get(f"{name}_owners", ())
            rows = arrays.get(f"{name}_points", ())
            return (
                _RepeatKey(int(owner), row.tobytes())
                for owner, row in zip(owners, rows, strict=True)
            )

        self.known.update(zip(entries("known"), arrays.get("known_values", ()), strict=True))
        for swarm, key in entries("seen"):
            self.seen[swarm][key] = None
