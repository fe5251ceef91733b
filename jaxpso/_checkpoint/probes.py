"""Recognizes a function by its values at some points, since its code cannot be compared.

A probe is {"function": its index in the call, "points": rows, "values": a list for each row}. With
"summed", a constraint's values are its violation. With "rounded", the values were computed inside
the loop, which may round differently. With `each`, only the first problem is probed; the data of
all is compared as a setting.
"""

import platform
from typing import Any

import jax
import numpy as np

from jaxpso._flat.box import Box
from jaxpso._inputs.each import of_problems
from jaxpso._jax import memo
from jaxpso._objective.functions import Functions
from jaxpso._objective.host.log import Calls
from jaxpso._objective.traced.term import Term
from jaxpso._objective.traced.trace import Trace
from jaxpso._run.fit_loop import AnyJob

Probe = dict[str, Any]

_MOST_POINTS = 32
_MOST_NUMBERS = 4096
_ULPS = 100


def machine() -> str:
    """Identifies this machine and JAX, since others may round differently."""
    return f"jax {jax.__version__} on {jax.devices()[0].device_kind} of {platform.node()}"


def take(functions: Functions, job: AnyJob, bests: np.ndarray) -> list[Probe]:
    """At `bests`, which are rows, and all over the box.

    A plain function may be costly, so it is known by evaluations that the run has made anyway.
    """
    box = of_problems(job.setup.box, 0)
    count = int(np.clip(_MOST_NUMBERS // box.n_dims, 4, _MOST_POINTS))
    found = []
    for place, function in enumerate(functions.all):
        if isinstance(function, Trace):
            for rows in (_spread_over(box, count), np.resize(bests, (count, box.n_dims))):
                rows = rows if place or not functions.keep_feasible else _feasible(functions, rows)
                if len(rows):
                    found.append(_probe(place, rows, _values(functions, place, rows)))
    if (host := functions.host) is not None:
        for column, caller in enumerate(host.callers):
            examples = host.examples.first, host.examples.best.get(0)
            known = [(e.row, answer) for e in examples if e and (answer := e.answers[column])]
            if known and not caller.function.noisy:
                rows = np.array([row for row, _ in known])
                values = [a.numbers() for _, a in known]
                found.append(_probe(functions.all.index(caller), rows, values))
    return found


def of_calls(functions: Functions, calls: Calls) -> list[Probe]:
    """A probe from the first of these calls, if it is finite and repeatable."""
    assert functions.host is not None
    caller = functions.host.callers[calls.function]
    if calls.answer is None or calls.problems[0] or caller.function.noisy:
        return []
    values = calls.answer.rows(0).numbers()
    is_finite = np.isfinite(values).all()
    return [_probe(functions.all.index(caller), calls.rows[:1], [values])] if is_finite else []


def changed_function(functions: Functions, probes: list[Probe], same_machine: bool) -> str | None:
    """The name of a function that no longer gives its values, or None.

    Constraints go first, since the objective may be defined only where they hold.
    """
    dtype = functions.layout.dtype
    eps = np.finfo(functions.layout.dtype).eps
    for place in reversed(range(len(functions.all))):
        function = functions.all[place]
        own = [p for p in probes if p["function"] == place]
        is_traced = isinstance(function, Trace)
        if not own or (not is_traced and function.function.noisy):
            continue
        sizes = np.abs(_flat([value for probe in own for value in probe["values"]]))
        typical = np.median(sizes[sizes < np.inf]) if (sizes < np.inf).any() else 0
        for probe in own:
            rows = np.array(probe["points"], dtype)
            saved = _flat(probe["values"])

            def values_at(
                rows: np.ndarray, probe: Probe = probe, role: Any = function.role
            ) -> np.ndarray:
                found = _values(functions, probe["function"], rows)
                summed = probe.get("summed") and role.name != "fun"
                if summed:
                    found = [role.violation(np.ravel(value)) for value in found]
                return _flat(found)

            values = values_at(rows)
            if not is_traced and not (np.isfinite(values).all() and np.isfinite(saved).all()):
                continue  # a call that failed, then or now, says nothing of the function
            if values.shape != saved.shape:
                return function.role.name
            # Near a minimum, large terms cancel, so rounding is relative to the typical value.
            loosely = not same_machine or probe.get("rounded")
            allowed = _ULPS * eps * np.abs(saved) + (8 * eps * typical if loosely else 0)
            if _agree(values, saved, allowed):
                continue
            if is_traced and not functions.keep_feasible:
                allowed = allowed + np.abs(values_at(rows * dtype.type(1 + 8 * eps)) - values)
            # A noisy simulator does not even agree with itself, and cannot be checked.
            if not _agree(values, saved, allowed) and _agree(values, values_at(rows), 0):
                return function.role.name
    return None


def fingerprint(functions: Functions, job: AnyJob) -> np.ndarray:
    """A few numbers from each repeatable function, to compare a cluster's processes."""
    box = of_problems(job.setup.box, 0)
    found = []
    for place, function in enumerate(functions.all):
        if place or not functions.keep_feasible:
            rows = _spread_over(box, 8 if isinstance(function, Trace) else 1)
            values = _values(functions, place, rows)
            repeats = isinstance(function, Trace) or _agree(
                _flat(values), _flat(_values(functions, place, rows)), 0
            )
            found += [np.sum(np.abs(value)) if repeats else 0.0 for value in values]
    return np.array(found, box.dtype)


def _probe(place: int, rows: np.ndarray, values: Any) -> Probe:
    return {
        "function": place,
        "points": rows.tolist(),
        "values": [np.ravel(v).tolist() for v in values],
    }


def _spread_over(box: Box, count: int) -> np.ndarray:
    fractions = np.random.RandomState(0).uniform(size=(box.n_dims, count))
    return np.asarray(_placed(box, fractions.astype(box.dtype))).T


def _feasible(functions: Functions, rows: np.ndarray) -> np.ndarray:
    """Those that the traced constraints allow; none, if only plain Python could tell."""
    if functions.host is not None:
        return rows[:0]
    for place, function in enumerate(functions.all[1:], 1):
        rows = (
            rows[function.role.violation(np.array(_values(functions, place, rows))) == 0]
            if len(rows)
            else rows
        )
    return rows


def _values(functions: Functions, place: int, rows: np.ndarray) -> Any:
    function = functions.all[place]
    if isinstance(function, Trace):
        term = of_problems(function.values, 0)
        return np.asarray(functions.objective().run(_evaluated, term, rows), float)
    return [np.array([np.nan]) if a is None else a.numbers() for a in function.answers(rows)]


def _flat(values: Any) -> np.ndarray:
    return np.concatenate([np.zeros(0), *values], axis=None)


def _agree(values: np.ndarray, saved: np.ndarray, allowed: Any) -> bool:
    with np.errstate(invalid="ignore"):
        failed = ~np.isfinite(values) & ~np.isfinite(saved)
        close = np.isfinite(saved) & (np.abs(values - saved) <= allowed)
    return bool((failed | close).all())


@jax.jit
def _placed(box: Box, fractions: jax.Array) -> jax.Array:
    return box.snap(box.place(fractions))


@memo.jit
def _evaluated(term: Term, rows: jax.Array) -> jax.Array:
    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), len(rows))
    answer = term(rows.T, keys)
    parts = answer.cost, answer.inequalities, answer.equalities
    return jax.numpy.vstack([part for part in parts if part is not None]).T
