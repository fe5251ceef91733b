"""Recognizes a function by its values at some points, since its code cannot be compared.

Such a record is a *probe*; `SavedProbe` has its keys. A traced function is probed all over the box
and at the best points. A plain function may be costly, so its probes are calls that the run has
made anyway. With `each`, a few problems that have finite costs are probed, and the data of all is
compared as a setting.

A `place` is the index of a function in `Functions.all`, where the objective is first.
"""

import collections
import platform
from collections.abc import Iterable

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxpso._checkpoint.manifest import SavedProbe
from jaxpso._engine.engine import Engine
from jaxpso._evaluate.functions import Functions
from jaxpso._evaluate.host.log import Calls
from jaxpso._evaluate.returns import Answer
from jaxpso._evaluate.traced.term import Term
from jaxpso._evaluate.traced.trace import Trace
from jaxpso._flat.box import Box
from jaxpso._flat.evaluation import violation_of
from jaxpso._inputs.each import of_problems
from jaxpso._jax import memo

# A probe of a traced function has as many points as hold `_MOST_NUMBERS` coordinates, within these
# limits. More points miss fewer changes, and make the manifest larger.
_LEAST_POINTS = 4
_MOST_POINTS = 32
_MOST_NUMBERS = 4096
# The processes of a cluster compare a traced function at this many points.
_FINGERPRINT_POINTS = 8

# The allowances below trade refusing a function that only rounds differently against missing a
# small change. A value may differ by this many times the machine epsilon of its own size.
_ULPS = 100
# If it was computed in another way, it may also differ by this many of the typical value.
_ULPS_OF_TYPICAL_VALUE = 8
# A traced function may differ by as much as it changes when its point moves by this many.
_ULPS_OF_A_NUDGE = 8
# A function may also differ from its saved values by this many times the range of its repeats.
_SPREADS = 10
# A plain function that does not agree with its saved values is called up to this many times.
_MOST_REPEATS = 6


def machine() -> str:
    """Identifies this machine and JAX, since others may round differently."""
    return f"jax {jax.__version__} on {jax.devices()[0].device_kind} of {platform.node()}"


def take(functions: Functions, engine: Engine, bests: np.ndarray, problem: int) -> list[SavedProbe]:
    """Returns probes of all functions, without calling any plain one.

    The traced ones are evaluated for `problem`, as in `of_traced`. A plain one is known by the
    first valid call and the best call that the run has made.
    """
    probes = of_traced(functions, engine, bests, problem)
    if (host := functions.host) is not None:
        examples = host.examples.first, host.examples.best.get(host.examples.problem)
        for column, caller in enumerate(host.callers):
            known = [(e.row, answer) for e in examples if e and (answer := e.answers.get(column))]
            if known:
                rows = np.array([row for row, _ in known])
                values = [a.numbers() for _, a in known]
                place = functions.all.index(caller)
                probes.append(_probe(place, host.examples.problem, rows, values))
    return probes


def of_traced(
    functions: Functions, engine: Engine, bests: np.ndarray, problem: int
) -> list[SavedProbe]:
    """Returns two probes of each traced function: all over the box, and at the rows of `bests`.

    With `keep_feasible`, the objective gets only the points that are known to be feasible.
    """
    box = of_problems(engine.setup.box, problem)
    count = int(np.clip(_MOST_NUMBERS // box.n_dims, _LEAST_POINTS, _MOST_POINTS))
    probes = []
    for place, function in enumerate(functions.all):
        if isinstance(function, Trace):
            for rows in (_spread_over(box, count), np.resize(bests, (count, box.n_dims))):
                if functions.keep_feasible and not place:
                    rows = _feasible(functions, problem, rows)
                if len(rows):
                    values = _values(functions, place, problem, rows)
                    probes.append(_probe(place, problem, rows, values))
    return probes


def function_index(functions: Functions, caller: int) -> int:
    """Returns the index among all functions, traced or not, of the host's caller `caller`."""
    assert functions.host is not None
    return functions.all.index(functions.host.callers[caller])


def of_calls(functions: Functions, calls: Calls) -> list[SavedProbe]:
    """Returns a list with a probe from the first of these calls, or none unless it is finite."""
    if calls.answer is None:
        return []
    values = calls.answer.rows(0).numbers()
    place = function_index(functions, calls.function)
    is_finite = np.isfinite(values).all()
    return [_probe(place, calls.problems[0], calls.rows[:1], [values])] if is_finite else []


def with_best_call(
    probes: list[SavedProbe], functions: Functions, to_beat: float
) -> list[SavedProbe]:
    """Returns `probes`, and the best point in the log of calls if it costs less than `to_beat`.

    That point may be handed back as the answer, although no save has probed it.
    """
    host = functions.host
    if host is None or host.cost is None or functions.has_noisy_cost or functions.role.several:
        return probes
    at_points: dict[tuple[int, bytes], dict[int, Answer]] = collections.defaultdict(dict)
    for function, _, problems, rows, answer in host.log.calls:
        if answer is not None:
            for i, row in enumerate(rows):
                at_points[int(problems[i]), row.tobytes()][function] = answer.rows(i)

    def rank(point: tuple[int, bytes]) -> tuple[float, float]:
        answers = at_points[point]
        tolerance = functions.role.tolerance
        parts = (violation_of(a.inequalities, a.equalities, tolerance) for a in answers.values())
        return float(np.nan_to_num(sum(parts), nan=np.inf)), float(answers[0].cost)

    known = [
        point
        for point, answers in at_points.items()
        if 0 in answers and np.isfinite(answers[0].cost)
    ]
    if not known or not rank(best := min(known, key=rank))[1] < to_beat:
        return probes
    problem, point = best
    probes = list(probes)
    for function, answer in at_points[best].items():
        place = function_index(functions, function)
        new = _probe(place, problem, np.frombuffer(point)[None], [answer.numbers()])
        # A vectorized function gets all the points of a probe in one call.
        alike = [
            p
            for p in probes
            if p.keys() == new.keys() and (p["function"], p["problem"]) == (place, problem)
        ]
        if not alike:
            probes.append(new)
        elif new["points"][0] not in alike[0]["points"]:
            points = alike[0]["points"] + new["points"]
            values = alike[0]["values"] + new["values"]
            probes[probes.index(alike[0])] = new | {"points": points, "values": values}
    return probes


def changed_function(
    functions: Functions, probes: list[SavedProbe], same_machine: bool
) -> str | None:
    """Returns the name of a function that no longer gives the values of its probes, or None.

    Constraints go first, since the objective may be defined only where they hold.
    """
    eps = np.finfo(functions.layout.dtype).eps
    for place in reversed(range(len(functions.all))):
        function = functions.all[place]
        its_probes = [p for p in probes if p["function"] == place]
        sizes = np.abs(_flat([value for probe in its_probes for value in probe["values"]]))
        typical = np.median(sizes[sizes < np.inf]) if (sizes < np.inf).any() else 0
        has_changed = _traced_has_changed if isinstance(function, Trace) else _plain_has_changed
        for probe in its_probes:
            # Near a minimum, large terms cancel, so rounding is relative to the typical value.
            is_loose = not same_machine or probe.get("rounded")
            if has_changed(
                functions, probe, _ULPS_OF_TYPICAL_VALUE * eps * typical if is_loose else 0
            ):
                return function.role.name
    return None


def _traced_has_changed(functions: Functions, probe: SavedProbe, rounding: float) -> bool:
    """Returns whether a traced function differs from `probe` by more than rounding explains.

    `rounding` is an absolute allowance. If the values differ by more, the allowance grows by the
    function's sensitivity to its point and by its noise.
    """
    dtype = functions.layout.dtype
    eps = np.finfo(dtype).eps
    rows = np.array(probe["points"], dtype)
    saved = _flat(probe["values"])
    values = _flat(_values_now(functions, probe, rows))
    if values.shape != saved.shape:
        return True
    allowed = _ULPS * eps * np.abs(saved) + rounding
    if _agree(values, saved, allowed):
        return False
    if not functions.keep_feasible:
        nudged = _flat(_values_now(functions, probe, rows * dtype.type(1 + _ULPS_OF_A_NUDGE * eps)))
        allowed += np.abs(nudged - values)
    repeat = _flat(_values_now(functions, probe, rows))  # A callback may be noisy.
    return not _agree(values, saved, allowed + _SPREADS * np.abs(repeat - values))


def _plain_has_changed(functions: Functions, probe: SavedProbe, rounding: float) -> bool:
    """Returns whether a plain function differs from `probe` by more than its noise explains.

    A point is called again for as long as its repeats might explain a difference. `rounding` is an
    absolute allowance.
    """
    is_noisy = functions.all[probe["function"]].function.noisy
    rows = np.array(probe["points"], functions.layout.dtype)
    saved = [np.ravel(values) for values in probe["values"]]
    # A saved call that failed says nothing of the function. A repeat may fail, but not every time.
    repeats: dict[int, list[np.ndarray]] = {
        i: [] for i, at_point in enumerate(saved) if np.isfinite(at_point).all()
    }
    for _ in range(_MOST_REPEATS):
        due = list(repeats)
        answers = _values_now(functions, probe, rows[due]) if due else ()
        for i, values in zip(due, answers, strict=True):
            if not np.isfinite(values).all():
                continue
            if np.size(values) != saved[i].size:
                return True
            repeats[i].append(np.ravel(values))
            spread = np.ptp(repeats[i], axis=0)
            allowed = _ULPS * np.finfo(float).eps * np.abs(saved[i]) + rounding + _SPREADS * spread
            if (np.abs(np.mean(repeats[i], 0) - saved[i]) <= allowed).all():
                if is_noisy:  # The saved draw at another point may have been a rare one.
                    return False
                del repeats[i]
            elif len(repeats[i]) > 1 and not spread.any() and not is_noisy:
                return True
    return bool(repeats)


def _values_now(functions: Functions, probe: SavedProbe, rows: np.ndarray) -> Iterable[np.ndarray]:
    """Evaluates the function of `probe` at each row, and returns values of the probe's form."""
    role = functions.all[probe["function"]].role
    values = _values(functions, probe["function"], probe.get("problem", 0), rows)
    if probe.get("summed") and role.name != "fun":
        values = [role.violation(np.ravel(value)) for value in values]
    return [value[:1] for value in values] if probe.get("cost_alone") else values


def fingerprint(functions: Functions, engine: Engine) -> np.ndarray:
    """Returns a few numbers from each function, by which the processes of a cluster compare them.

    A plain function that does not repeat its own values gives zeros.
    """
    box = of_problems(engine.setup.box, 0)
    sums = []
    for place, function in enumerate(functions.all):
        if place or not functions.keep_feasible:
            rows = _spread_over(box, _FINGERPRINT_POINTS if isinstance(function, Trace) else 1)
            values = _values(functions, place, 0, rows)
            repeats = isinstance(function, Trace) or _agree(
                _flat(values), _flat(_values(functions, place, 0, rows)), 0
            )
            sums += [np.sum(np.abs(value)) if repeats else 0.0 for value in values]
    return np.array(sums, box.dtype)


def _probe(place: int, problem: int, rows: np.ndarray, values: Iterable[ArrayLike]) -> SavedProbe:
    return {
        "function": place,
        "problem": int(problem),
        "points": rows.tolist(),
        "values": [np.ravel(v).tolist() for v in values],
    }


def _spread_over(box: Box, count: int) -> np.ndarray:
    return np.asarray(box.samples(count)).T


def _feasible(functions: Functions, problem: int, rows: np.ndarray) -> np.ndarray:
    """Returns the rows that meet the constraints, or none if any function is plain Python."""
    if functions.host is not None:
        return rows[:0]
    for place, function in enumerate(functions.all[1:], 1):
        rows = (
            rows[function.role.violation(np.array(_values(functions, place, problem, rows))) == 0]
            if len(rows)
            else rows
        )
    return rows


def _values(
    functions: Functions, place: int, problem: int, rows: np.ndarray
) -> Iterable[np.ndarray]:
    """Evaluates one function, and returns its values for each row. A failed call gives one NaN."""
    function = functions.all[place]
    if isinstance(function, Trace):
        term = of_problems(function.values, problem)
        return np.asarray(functions.objective().run(_evaluated, term, rows), float)
    return [
        np.array([np.nan]) if a is None else a.numbers() for a in function.answers(rows, problem)
    ]


def _flat(values: Iterable[ArrayLike | list[float]]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *values], axis=None)


def _agree(values: np.ndarray, saved: np.ndarray, allowed: np.ndarray | float) -> bool:
    """Returns whether each value is within `allowed` of the saved one, or neither is finite."""
    with np.errstate(invalid="ignore"):
        failed = ~np.isfinite(values) & ~np.isfinite(saved)
        close = np.isfinite(saved) & (np.abs(values - saved) <= allowed)
    return bool((failed | close).all())


@memo.jit
def _evaluated(term: Term, rows: jax.Array) -> jax.Array:
    """Returns a row of the cost and the constraints for each point. Noise gets fixed keys."""
    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), len(rows))
    answer = term(rows.T, keys)
    parts = answer.cost, answer.inequalities, answer.equalities
    return jax.numpy.vstack([part for part in parts if part is not None]).T
