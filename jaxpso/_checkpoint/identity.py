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

# A schedule is compared by its values at this many evenly spaced iterations. A setting is compared
# by its values if it has up to this many, and else by a checksum. Both numbers shape the stored
# text, so changing either would make older checkpoints look like other runs.
_SCHEDULE_SAMPLES = 9
_MOST_VALUES_AS_TEXT = 8

# An option of a `Choice` with one of these types is compared by its value.
_PLAIN = bool | int | float | str | tuple | np.ndarray | np.generic | jax.Array | None


def settings(engine: Engine, functions: Functions, planned_iterations: int) -> dict[str, str]:
    """Returns as text all that the numbers depend on, except for the budget and the functions.

    Schedules are sampled over `planned_iterations`. A setting that a release adds must be "None"
    where it is not used, since older runs lack it.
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
        "the space": list(map(_variable_text, layout.variables)) or None,
        "lower": box.lower,
        "upper": box.upper,
        "x0": box.x0,
        "spread": rows_of(box.start_upper) - rows_of(box.start_lower),
        "start": setup.guesses,
        "integrality": box.integral,
        "key": np.asarray(rows_of(engine.key_words)),
        **_option_settings("method", setup.method, planned_iterations),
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


def _variable_text(variable: Any) -> str:
    """Returns the text that identifies one variable of a space."""
    if isinstance(variable, Subset):
        return str(variable)
    if not isinstance(variable, Choice):
        kind = type(variable).__name__ + " (log)" * bool(np.any(getattr(variable, "log", False)))
        kind += " (periodic)" * bool(np.any(getattr(variable, "periodic", False)))
        step = getattr(variable, "step", None)
        return kind if step is None else f"{kind} from {variable.low} in steps of {step}"
    # Other objects have no text that stays the same between processes, but for their names.
    names = [
        option if isinstance(option, _PLAIN) else getattr(option, "__qualname__", option)
        for option in variable.options
    ]
    return f"Choice with {digest([str(jax.tree.structure(names)), names])}"


def _option_settings(name: str, option: object, n_iter: int) -> dict[str, object]:
    """Returns the settings that describe a method or one of its options, under `name`.

    A method and a tuple give a setting for each of their parts.
    """
    if hasattr(option, "stored_settings"):  # It is a method.
        title, fields = option.stored_settings()
        described = {name: title}
        for field, value in fields.items():
            described |= _option_settings(f"{name}.{field}", value, n_iter)
        return described

    if isinstance(option, tuple):
        parts = (_option_settings(f"{name}[{i}]", part, n_iter) for i, part in enumerate(option))
        return {key: value for part in parts for key, value in part.items()}
    if callable(option):
        try:
            values = [
                f"{option(i):.5g}"
                for i in np.linspace(0, n_iter, _SCHEDULE_SAMPLES).astype(np.int32)
            ]
        except TypeError:  # It is a topology or a boundary rule.
            return {name: f"the function {getattr(option, '__name__', type(option).__name__)}"}
        return {name: f"a schedule through {', '.join(values)}"}
    return {name: option}


def _text(value: object) -> str:
    """Returns the text under which a setting is stored. A long array gives its checksum."""
    if not hasattr(value, "dtype"):
        return str(value)
    array = np.asarray(value)
    return (
        ", ".join(map(str, array.ravel())) if array.size <= _MOST_VALUES_AS_TEXT else digest(array)
    )
