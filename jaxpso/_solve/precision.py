"""Chooses the precision of a direct call.

    plain Python            float64
    a fit                   float64, unless all of its data is in 32 bits or fewer
    anything else           JAX's own precision, or float64 if 32 bits lose some of the problem

JAX's float64 is turned on for this thread and this call alone.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxpso._evaluate.traced import precision
from jaxpso._evaluate.traced.arguments import Arguments
from jaxpso._inputs.each import is_wide
from jaxpso._inputs.narrowing import Float32Error
from jaxpso._jax.settings import Settings
from jaxpso._solve.prepare import Prepared
from jaxpso._solve.request import Request


@contextlib.contextmanager
def prepared_directly(request: Request, users: Settings, saved: Any) -> Iterator[Prepared]:
    """The settings of the search hold within this. `saved` is a checkpoint's manifest, or None."""
    prepared = _prepared(request, users, saved)
    with (
        _settings(users, prepared.layout.dtype == np.float64),
        contextlib.closing(prepared.functions),
    ):
        prepared.make_job()
        yield prepared


def _prepared(request: Request, users: Settings, saved: Any) -> Prepared:
    def prepared(dtype: str | None, request: Request = request) -> Prepared:
        with _settings(users, dtype == "float64"):
            return Prepared(request, users, True, saved, dtype)

    is_python = request.calls_python
    if saved and not saved["plan"].get("follows_data") and not is_python:
        # Releases up to 1.3.0 saved their runs in JAX's precision, whatever the data.
        return prepared(None, request if users.x64 else request.with_data_in_float32())

    is_fit = request.role.squares
    if not (is_python or (is_fit and _has_float64_data(request))):
        with contextlib.suppress(Float32Error), _settings(users, False):
            usual = prepared(None)
            if _suffices(usual):
                return usual
            del usual

    try:
        wide = prepared("float64")
    except TypeError:
        if is_python or not users.x64:
            raise
        return prepared(None)  # the function needs the float32 of the user's own x0 or bounds
    obstacle = wide.functions.obstacle
    if obstacle is None:
        return wide
    if not is_python:
        wide.functions.close()
    chosen = wide if is_python else prepared(None)
    with _settings(users, is_python):
        loss = chosen.functions.loss
    if loss is not None and (loss.is_ruin or is_fit):
        chosen.functions.close()
        raise loss.error(obstacle)
    return chosen


def _settings(users: Settings, is_float64: bool) -> contextlib.AbstractContextManager[Any]:
    return users.for_search(x64=is_float64).applied()


def _has_float64_data(request: Request) -> bool:
    """As far as `args` show, which saves a trace."""
    args = request.args if isinstance(request.args, tuple) else (request.args,)
    data = precision.measured(Arguments(args).operands({}))
    return request.needs_float64 or any(map(is_wide, data))


def _suffices(prepared: Prepared) -> bool:
    functions = prepared.functions
    if prepared.layout.dtype == np.float64:
        return True
    if functions.role.squares and not functions.cost.has_float32_data:
        return False
    return functions.loss is None
