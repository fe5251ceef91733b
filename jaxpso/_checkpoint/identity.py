"""The settings that make two calls the same run, so that one may resume the other.

They go by the names that users know, which no later release may change.
"""

from typing import Any

import jax
import numpy as np

from jaxpso._engine.engine import Engine
from jaxpso._evaluate.functions import Functions
from jaxpso._evaluate.traced.trace import Trace
from jaxpso._inputs.digest import digest
from jaxpso._inputs.each import rows_of
from jaxpso._space.spaces import Choice, Subset

_PLAIN = bool | int | float | str | tuple | np.ndarray | np.generic | jax.Array | None


def settings(engine: Engine, functions: Functions, planned_iterations: int) -> dict[str, str]:
    """Everything that the numbers depend on, as text, but for the budget and the functions.

    A setting that a release adds must be "None" where it is not used: older runs lack it.
    """
    setup = engine.setup
    layout = functions.layout
    cost = functions.cost
    box = setup.box
    sign = functions.role.sign
    direction = "minimize" if sign > 0 else "maximize"
    target = engine.stopping.target
    log = functions.host and functions.host.log
    described = {
        "the shape of x": layout.shapes,
        "the names in x": [layout.name(leaf) for leaf in range(len(layout.shapes))],
        "dtype": [dtype.name for dtype in (*layout.dtypes, setup.cost_dtype)],
        "direction": "pareto" if functions.role.several else direction,
        "the space": list(map(_variable, layout.variables)) or None,
        "lower": box.lower,
        "upper": box.upper,
        "x0": box.x0,
        "spread": rows_of(box.start_upper) - rows_of(box.start_lower),
        "start": setup.guesses,
        "integrality": box.integral,
        "key": np.asarray(rows_of(engine.key_words)),
        **_options("method", setup.method, planned_iterations),
        "target": None if target is None else sign * rows_of(target),
        "patience": engine.stopping.patience,
        "tol": engine.stopping.tol,
        "history": "positions" if engine.keeps_positions else bool(engine.n_frames),
        "constraints and equalities": [function.role.name for function in functions.all[1:]],
        "equality_tol": functions.role.tolerance
        if functions.count("equalities") is not None
        else 0.0,
        "keep_feasible": functions.keep_feasible or None,
        "args": digest(cost.arguments.operands({}) if isinstance(cost, Trace) else functions.args),
        "the held values in x": digest([leaf.value for leaf in layout.held])
        if layout.held
        else None,
        "evaluations": (log and log.keeps_all) or None,
        "known": log and log.known_checksum,
        "asynchronous": None,
        "cooperate": engine.cooperates or None,
        "least_squares": functions.role.squares or None,
        "absolute_sigma": (functions.observations and functions.observations.is_absolute) or None,
    }
    described |= engine.stored_settings()
    return {name: _text(rows_of(value)) for name, value in described.items()}


def _variable(variable: Any) -> str:
    if isinstance(variable, Subset):
        return str(variable)
    if not isinstance(variable, Choice):
        kind = type(variable).__name__ + " (log)" * bool(np.any(getattr(variable, "log", False)))
        kind += " (periodic)" * bool(np.any(getattr(variable, "periodic", False)))
        step = getattr(variable, "step", None)
        return kind if step is None else f"{kind} from {variable.low} in steps of {step}"
    # Other objects have no text that stays the same between processes, but for their names.
    names = [
        o if isinstance(o, _PLAIN) else getattr(o, "__qualname__", o) for o in variable.options
    ]
    return f"Choice with {digest([str(jax.tree.structure(names)), names])}"


def _options(name: str, option: Any, n_iter: int) -> dict[str, Any]:
    if hasattr(option, "stored_settings"):  # a method
        title, own = option.stored_settings()
        found = {name: title}
        for field, value in own.items():
            found |= _options(f"{name}.{field}", value, n_iter)
        return found

    if isinstance(option, tuple):
        parts = (_options(f"{name}[{i}]", part, n_iter) for i, part in enumerate(option))
        return {key: value for part in parts for key, value in part.items()}
    if callable(option):
        try:
            values = [f"{option(i):.5g}" for i in np.linspace(0, n_iter, 9).astype(np.int32)]
        except TypeError:  # a topology or a boundary rule
            return {name: f"the function {getattr(option, '__name__', type(option).__name__)}"}
        return {name: f"a schedule through {', '.join(values)}"}
    return {name: option}


def _text(value: Any) -> str:
    if not hasattr(value, "dtype"):
        return str(value)
    array = np.asarray(value)
    return ", ".join(map(str, array.ravel())) if array.size <= 8 else digest(array)
