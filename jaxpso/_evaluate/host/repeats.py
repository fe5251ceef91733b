"""Avoids calling plain Python twice for one point, in spaces where candidates can repeat."""

import collections
import functools
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxpso._evaluate.host.batch import Batch
from jaxpso._space.points import SpacePoints

# Beyond this much memory, the values that were used longest ago are forgotten.
_MOST_REMEMBERED_BYTES = 2**26
# This is a rough size of the Python objects of one entry.
_OVERHEAD_BYTES = 256
# Without a budget, the seen points are counted only in a space with at most this many.
_MOST_TO_EXHAUST = 10**5
# This many random neighbours of a repeat are tried before the space is listed in order.
_N_NEIGHBOURS_TRIED = 40
# After this many neighbours that were all seen, one more coordinate is changed. More tries keep the
# new point nearer, and fewer leave a well-searched region sooner.
_TRIES_PER_DISTANCE = 5
# The `SpacePoints` of this many problems are cached, which trades memory against rebuilding them.
_N_PROBLEMS_CACHED = 256


class _RepeatKey(NamedTuple):
    """The bytes of a point, with the problem that it was evaluated for or the swarm that saw it."""

    owner: int
    point: bytes


class NewRows(NamedTuple):
    """One swarm's candidates, as `Repeats.without_repeats` returns them."""

    rows: np.ndarray
    n_allowed: int  # The swarm's budget allows only this many of the rows, from the first on.
    is_exhausted: bool  # If true, the swarm has now seen every point of the space.


class Repeats:
    """The values that have been evaluated, and the points that each swarm has seen.

    A `Host` uses the values to answer a repeated point without a call. With a `budget` of
    evaluations, a swarm that asks for a point again gets an unseen one nearby. So the budget is
    spent on new points, and a budget that covers the space sees all of it.

    Attributes:
        points: Gives the `SpacePoints` of a problem.
        budget: How many distinct points each swarm may evaluate, or None.
        known: The row of the table for each problem and point, with the latest used at the end.
        seen: The points of each swarm, as the keys of a dict.
        unsaved: The entries of `known` and `seen` from a step that has not ended, as (dict, key).
        unseen: For each swarm, how far it has got in a listing of the whole space.
    """

    def __init__(self, points: Callable[[int], SpacePoints], budget: int | None) -> None:
        self.points = functools.lru_cache(_N_PROBLEMS_CACHED)(points)
        self.budget = budget
        self.known: dict[_RepeatKey, np.ndarray] = {}
        self.seen: dict[int, dict[bytes, None]] = collections.defaultdict(dict)
        self.unsaved: list[tuple[dict[Any, Any], bytes | _RepeatKey]] = []
        self.unseen: dict[int, Iterator[np.ndarray]] = {}

    def unknown(self, batch: Batch) -> np.ndarray:
        """Returns the first index in `batch` of each distinct point whose value is not known."""
        keys = list(enumerate(self._keys(batch)))
        firsts = {key: i for i, key in reversed(keys) if key not in self.known}
        return np.array(sorted(firsts.values()), int)

    def complete(self, table: np.ndarray, batch: Batch, is_called: bool) -> None:
        """Remembers the rows of `table` that were evaluated, and fills in the others.

        `is_called` is what the last column is to say of a row that is filled in.
        """
        keys = self._keys(batch)
        if not keys:
            return
        new = batch.due.tolist()
        for i in new:
            self.known[keys[i]] = np.append(table[i, :-1], is_called)
            self.unsaved.append((self.known, keys[i]))
        for i in sorted(set(range(len(keys))) - set(new)):
            self.known[keys[i]] = self.known.pop(keys[i])  # This moves it to the end.
            table[i] = self.known[keys[i]]
        entry_bytes = len(keys[0].point) + table[0].nbytes + _OVERHEAD_BYTES
        while len(self.known) * entry_bytes > _MOST_REMEMBERED_BYTES:
            del self.known[next(iter(self.known))]

    def without_repeats(self, rows: np.ndarray, swarm: int, problem: int) -> NewRows:
        """Marks a swarm's candidates as seen. With a budget, each repeat becomes a new point."""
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
                others = self._others(row, swarm, points)
                rows[i] = next((new for new in others if self._key(new) not in seen), row)
                key = self._key(rows[i])
            if key not in seen:
                seen[key] = None
                self.unsaved.append((seen, key))
        return NewRows(rows, len(rows), is_exhausted=len(seen) >= points.size)

    def _keys(self, batch: Batch) -> list[_RepeatKey]:
        rows = np.where(self.points(0).active(batch.rows), batch.rows, 0)
        return [
            _RepeatKey(int(problem), row.tobytes())
            for problem, row in zip(batch.problems, rows, strict=True)
        ]

    def _key(self, row: np.ndarray) -> bytes:
        """Returns the bytes of `row`, with 0 for the variables of options that were not chosen."""
        return np.where(self.points(0).active(row), row, 0).tobytes()

    def _others(self, row: np.ndarray, swarm: int, points: SpacePoints) -> Iterator[np.ndarray]:
        """Yields points at a growing distance from `row`, and then all the points of the space.

        The draws are seeded by the swarm, its count of seen points and the row, so a run is
        repeatable.
        """
        rng = np.random.default_rng([swarm, len(self.seen[swarm]), zlib.crc32(row.tobytes())])
        for attempt in range(_N_NEIGHBOURS_TRIED):
            yield points.near(row, 1 + attempt // _TRIES_PER_DISTANCE, rng)
        # The listing outlives this generator, and `yield from` would close the two together.
        if points.size < np.inf:
            rest = self.unseen.setdefault(swarm, iter(points))
            while (point := next(rest, None)) is not None:
                yield point

    def end_step(self) -> None:
        """Keeps for good what was seen in the step that has just ended."""
        self.unsaved.clear()

    def forget_step(self) -> None:
        """Removes what was seen since the last whole step, since that step will be repeated."""
        for entries, key in self.unsaved:
            entries.pop(key, None)
        self.unsaved.clear()
        self.unseen.clear()

    def arrays(self) -> dict[str, np.ndarray]:
        """Returns the arrays that a checkpoint stores. Call it between two steps."""
        seen = [_RepeatKey(swarm, key) for swarm, keys in self.seen.items() for key in keys]
        arrays = {"known_values": np.array(list(self.known.values()))} if self.known else {}
        for name, entries in (("known", list(self.known)), ("seen", seen)):
            if entries:
                arrays[f"{name}_owners"] = np.array([owner for owner, _ in entries])
                arrays[f"{name}_points"] = np.array([np.frombuffer(key) for _, key in entries])
        return arrays

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        """Reads back what `arrays` gave."""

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
