"""Recognizes a function by its values at some points, since its code cannot be compared.

A probe is {"function": its index in the call, "points": rows, "values": a list for each row}. With
"summed", a constraint's values are its violation. With "cost_alone", the constraints of an
`Outcome` are left out. With "rounded", the values were computed inside the loop, which may round
differently. With `each`, a few problems that have finite costs are probed, and "problem" says
which; the data of all is compared as a setting.
"""

import collections
import platform
from typing import Any

import jax
import numpy as np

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

Probe = dict[str, Any]

_MOST_POINTS = 32
_MOST_NUMBERS = 4096
_ULPS = 100
_MOST_REPEATS = 6  # of a plain function that does not agree with itself
_SPREADS = 10  # ranges of its repeats, by which it may differ from its saved values


def machine() -> str:
    """Identifies this machine and JAX, since others may round differently."""
    return f"jax {jax.__version__} on {jax.devices()[0].device_kind} of {platform.node()}"


def take(functions: Functions, engine: Engine, bests: np.ndarray, problem: int) -> list[Probe]:
    """A plain function may be costly, so it is known by calls that the run has made anyway."""
    found = of_traced(functions, engine, bests, problem)
    if (host := functions.host) is not None:
        examples = host.examples.first, host.examples.best.get(host.examples.problem)
        for column, caller in enumerate(host.callers):
            known = [(e.row, answer) for e in examples if e and (answer := e.answers.get(column))]
            if known:
                rows = np.array([row for row, _ in known])
                values = [a.numbers() for _, a in known]
                place = functions.all.index(caller)
                found.append(_probe(place, host.examples.problem, rows, values))
    return found


def of_traced(functions: Functions, engine: Engine, bests: np.ndarray, problem: int) -> list[Probe]:
    """At `bests`, which are rows, and all over the box."""
    box = of_problems(engine.setup.box, problem)
    count = int(np.clip(_MOST_NUMBERS // box.n_dims, 4, _MOST_POINTS))
    found = []
    for place, function in enumerate(functions.all):
        if isinstance(function, Trace):
            for rows in (_spread_over(box, count), np.resize(bests, (count, box.n_dims))):
                if functions.keep_feasible and not place:
                    rows = _feasible(functions, problem, rows)
                if len(rows):
                    values = _values(functions, place, problem, rows)
                    found.append(_probe(place, problem, rows, values))
    return found


def of_calls(functions: Functions, calls: Calls) -> list[Probe]:
    """A probe from the first of these calls, if it is finite."""
    assert functions.host is not None
    if calls.answer is None:
        return []
    values = calls.answer.rows(0).numbers()
    place = functions.all.index(functions.host.callers[calls.function])
    is_finite = np.isfinite(values).all()
    return [_probe(place, calls.problems[0], calls.rows[:1], [values])] if is_finite else []


def with_best_call(probes: list[Probe], functions: Functions, to_beat: float) -> list[Probe]:
    """`probes`, and the best point in the log of calls if that costs less than `to_beat`.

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

    known = [point for point, own in at_points.items() if 0 in own and np.isfinite(own[0].cost)]
    if not known or not rank(best := min(known, key=rank))[1] < to_beat:
        return probes
    problem, point = best
    probes = list(probes)
    for function, answer in at_points[best].items():
        place = functions.all.index(host.callers[function])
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
            joined = {name: alike[0][name] + new[name] for name in ("points", "values")}
            probes[probes.index(alike[0])] = new | joined
    return probes


def changed_function(functions: Functions, probes: list[Probe], same_machine: bool) -> str | None:
    """The name of a function that no longer gives its values, or None.

    Constraints go first, since the objective may be defined only where they hold.
    """
    eps = np.finfo(functions.layout.dtype).eps
    for place in reversed(range(len(functions.all))):
        function = functions.all[place]
        own = [p for p in probes if p["function"] == place]
        sizes = np.abs(_flat([value for probe in own for value in probe["values"]]))
        typical = np.median(sizes[sizes < np.inf]) if (sizes < np.inf).any() else 0
        has_changed = _traced_has_changed if isinstance(function, Trace) else _plain_has_changed
        for probe in own:
            # Near a minimum, large terms cancel, so rounding is relative to the typical value.
            is_loose = not same_machine or probe.get("rounded")
            if has_changed(functions, probe, 8 * eps * typical if is_loose else 0):
                return function.role.name
    return None


def _traced_has_changed(functions: Functions, probe: Probe, rounding: float) -> bool:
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
        nudged = _flat(_values_now(functions, probe, rows * dtype.type(1 + 8 * eps)))
        allowed += np.abs(nudged - values)
    repeat = _flat(_values_now(functions, probe, rows))  # a callback may be noisy
    return not _agree(values, saved, allowed + _SPREADS * np.abs(repeat - values))


def _plain_has_changed(functions: Functions, probe: Probe, rounding: float) -> bool:
    """A point is called again for as long as its repeats might explain a difference."""
    is_noisy = functions.all[probe["function"]].function.noisy
    rows = np.array(probe["points"], functions.layout.dtype)
    saved = [np.ravel(values) for values in probe["values"]]
    # A call that failed then says nothing of the function. Now it may fail, but not every time.
    repeats: dict[int, list[np.ndarray]] = {
        i: [] for i, own in enumerate(saved) if np.isfinite(own).all()
    }
    for _ in range(_MOST_REPEATS):
        due = list(repeats)
        for i, values in zip(
            due, _values_now(functions, probe, rows[due]) if due else (), strict=True
        ):
            if not np.isfinite(values).all():
                continue
            if np.size(values) != saved[i].size:
                return True
            repeats[i].append(np.ravel(values))
            spread = np.ptp(repeats[i], axis=0)
            allowed = _ULPS * np.finfo(float).eps * np.abs(saved[i]) + rounding + _SPREADS * spread
            if (np.abs(np.mean(repeats[i], 0) - saved[i]) <= allowed).all():
                if is_noisy:  # the draw at another point may have been a rare one
                    return False
                del repeats[i]
            elif len(repeats[i]) > 1 and not spread.any() and not is_noisy:
                return True
    return bool(repeats)


def _values_now(functions: Functions, probe: Probe, rows: np.ndarray) -> Any:
    """For each row, the values in the form that the probe has them."""
    role = functions.all[probe["function"]].role
    found = _values(functions, probe["function"], probe.get("problem", 0), rows)
    if probe.get("summed") and role.name != "fun":
        found = [role.violation(np.ravel(value)) for value in found]
    return [value[:1] for value in found] if probe.get("cost_alone") else found


def fingerprint(functions: Functions, engine: Engine) -> np.ndarray:
    """A few numbers from each repeatable function, to compare a cluster's processes."""
    box = of_problems(engine.setup.box, 0)
    found = []
    for place, function in enumerate(functions.all):
        if place or not functions.keep_feasible:
            rows = _spread_over(box, 8 if isinstance(function, Trace) else 1)
            values = _values(functions, place, 0, rows)
            repeats = isinstance(function, Trace) or _agree(
                _flat(values), _flat(_values(functions, place, 0, rows)), 0
            )
            found += [np.sum(np.abs(value)) if repeats else 0.0 for value in values]
    return np.array(found, box.dtype)


def _probe(place: int, problem: Any, rows: np.ndarray, values: Any) -> Probe:
    return {
        "function": place,
        "problem": int(problem),
        "points": rows.tolist(),
        "values": [np.ravel(v).tolist() for v in values],
    }


def _spread_over(box: Box, count: int) -> np.ndarray:
    return np.asarray(box.samples(count)).T


def _feasible(functions: Functions, problem: int, rows: np.ndarray) -> np.ndarray:
    """Those that the traced constraints allow; none, if only plain Python could tell."""
    if functions.host is not None:
        return rows[:0]
    for place, function in enumerate(functions.all[1:], 1):
        rows = (
            rows[function.role.violation(np.array(_values(functions, place, problem, rows))) == 0]
            if len(rows)
            else rows
        )
    return rows


def _values(functions: Functions, place: int, problem: int, rows: np.ndarray) -> Any:
    function = functions.all[place]
    if isinstance(function, Trace):
        term = of_problems(function.values, problem)
        return np.asarray(functions.objective().run(_evaluated, term, rows), float)
    return [
        np.array([np.nan]) if a is None else a.numbers() for a in function.answers(rows, problem)
    ]


def _flat(values: Any) -> np.ndarray:
    return np.concatenate([np.zeros(0), *values], axis=None)


def _agree(values: np.ndarray, saved: np.ndarray, allowed: Any) -> bool:
    with np.errstate(invalid="ignore"):
        failed = ~np.isfinite(values) & ~np.isfinite(saved)
        close = np.isfinite(saved) & (np.abs(values - saved) <= allowed)
    return bool((failed | close).all())


@memo.jit
def _evaluated(term: Term, rows: jax.Array) -> jax.Array:
    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), len(rows))
    answer = term(rows.T, keys)
    parts = answer.cost, answer.inequalities, answer.equalities
    return jax.numpy.vstack([part for part in parts if part is not None]).T
