"""What makes two calls the same run, so that one may resume the other."""

import dataclasses
import hashlib
from typing import Any

import jax
import numpy as np

from jaxpso._base.trees import PyTree
from jaxpso._methods.method import Method
from jaxpso._problem.hosted import Hosted
from jaxpso._problem.layout import leaf_name
from jaxpso._runners.loop import Job

_N_PROBES = 8


def settings(job: Job) -> dict[str, str]:
    """Every setting that the numbers depend on, as text, by the name the user knows."""
    setup, terms = job.setup, job.objective.terms
    box, layout, sign = setup.box, setup.layout, job.objective.sign
    n_iter = int(setup.n_iter)
    target = job.stopping.target
    described = {
        "the shape of x": layout.shapes,
        "the names in x": [leaf_name(layout.structure, leaf) for leaf in range(len(layout.shapes))],
        "dtype": [dtype.name for dtype in (*layout.dtypes, setup.cost_dtype)],
        "direction": "minimize" if sign > 0 else "maximize",
        "lower": box.lower,
        "upper": box.upper,
        "x0": box.x0,
        "spread": box.scale,
        "integrality": box.integral,
        "key": np.asarray(job.key_words),
        **_options("method", setup.method, n_iter),
        "max_iter (or max_evals)": n_iter,
        "target": None if target is None else sign * target,
        "patience": job.stopping.patience,
        "tol": job.stopping.tol,
        "history": "positions" if job.films else bool(job.n_frames),
        "constraints and equalities": [term.role.name for term in terms[1:]],
        "equality_tol": max(term.role.tolerance for term in terms),
        "args": digest(terms[0].caller.args if isinstance(terms[0], Hosted) else terms[0].operands),
    }
    return {name: _text(value) for name, value in described.items()}


def witnesses(job: Job) -> list[dict[str, Any]]:
    """For each function, a few points and its values there. Code cannot be compared; values can.

    A host function may be costly, so it is known by its first evaluation, not by extra ones.
    """
    box = job.setup.box
    fractions: Any = np.arange(1, box.n_dims * _N_PROBES + 1) * (5**0.5 - 1) / 2 % 1
    probes = np.asarray(box.snap(box.place(fractions.reshape(-1, _N_PROBES).astype(box.dtype))))
    found = []
    for term in job.objective.terms:
        if isinstance(term, Hosted):
            assert term.caller.first is not None
            rows, values = term.caller.first
        else:
            rows, values = probes.T, _values(term, probes.T)
        found.append({"points": rows.tolist(), "values": values.tolist()})
    return found


def changed_function(job: Job, saved: list[dict[str, Any]]) -> str | None:
    """The name of the first function that no longer gives its saved values."""
    dtype = job.setup.box.dtype
    for term, witness in zip(job.objective.terms, saved, strict=True):
        rows = np.array(witness["points"], dtype)
        values = _values(term, rows)
        size = np.abs(values[np.isfinite(values)]).max(initial=0)
        rounding = 100 * np.finfo(dtype).eps * size  # another machine or JAX may round otherwise
        agrees = np.allclose(values, witness["values"], rtol=0, atol=rounding, equal_nan=True)
        # A noisy simulator does not even agree with itself, and cannot be checked.
        if not agrees and np.array_equal(values, _values(term, rows), equal_nan=True):
            return term.role.name
    return None


def digest(tree: PyTree) -> str:
    """A checksum of the numbers and strings in `tree`. Other objects count by their type."""
    checksum = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        is_data = isinstance(leaf, int | float | complex | str) or hasattr(leaf, "__array__")
        array = np.asarray(leaf if is_data else type(leaf).__name__)
        array = array.astype(str) if array.dtype == object else array
        checksum.update(f"{array.dtype.name}{array.shape}".encode() + array.tobytes())
    return f"checksum {checksum.hexdigest()[:16]}"


def _values(term: Any, rows: np.ndarray) -> np.ndarray:
    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), len(rows))
    return np.asarray(term(rows.T, keys, True), float)


def _options(name: str, option: Any, n_iter: int) -> dict[str, Any]:
    if isinstance(option, Method):
        found: dict[str, Any] = {name: type(option).__name__}
        for field in dataclasses.fields(option):  # type: ignore[arg-type]
            found |= _options(f"{name}.{field.name}", getattr(option, field.name), n_iter)
        return found
    if isinstance(option, tuple):
        parts = (_options(f"{name}[{i}]", part, n_iter) for i, part in enumerate(option))
        return {key: value for part in parts for key, value in part.items()}
    if callable(option):
        at = np.linspace(0, n_iter, 9).astype(np.int32)
        return {name: f"a schedule through {', '.join(f'{option(i):.5g}' for i in at)}"}
    return {name: option}


def _text(value: Any) -> str:
    if not hasattr(value, "dtype"):
        return str(value)
    array = np.asarray(value)
    return ", ".join(map(str, array.ravel())) if array.size <= 8 else digest(array)
