"""Which precision a traced function needs, and which it can have."""

import contextlib
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxpso._evaluate.traced import jaxprs
from jaxpso._inputs import narrowing
from jaxpso._inputs.each import Each, is_wide
from jaxpso._inputs.narrowing import Loss

_MOST_INT32 = np.iinfo(np.int32).max
_SQUARABLE = 1e15  # the squares of larger data, or of data below its inverse, leave float32
_PRODUCTS = "mul", "dot_general", "integer_pow", "square"
_SUMS = "reduce_sum", "cumsum", "dot_general"
_RESHAPES = "slice", "reshape", "squeeze"


def in_float32(fun: Callable[..., Any]) -> Callable[..., Any]:
    """`fun` as it runs while float64 is off, with its traced inputs rounded to suit."""

    def rounded(leaf: Any) -> Any:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        with jax.enable_x64(False):
            dtype: Any = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
        return leaf if dtype == leaf.dtype else leaf.astype(dtype)

    def call(*inputs: Any) -> Any:
        inputs = jax.tree.map(rounded, inputs)
        with jax.enable_x64(False):
            return fun(*inputs)

    return call


def obstacle_to_float64(closed: Any, may_draw: bool) -> str | None:
    """Why this float64 trace is not the user's function with more digits; None if it is."""
    if not may_draw and "random_bits" in jaxprs.primitives(closed.jaxpr):
        return "it draws from a fixed key, which gives other numbers in float64"
    for eqn in jaxprs.downstream(closed.jaxpr, closed.jaxpr.invars[-1:]):
        for var in eqn.outvars:
            dtype = getattr(var.aval, "dtype", bool)
            if jnp.issubdtype(dtype, jnp.inexact) and jnp.finfo(dtype).bits < 64:
                return f"it computes in {dtype}"
    return None


def loss_in_operands(operands: list[Any]) -> Loss | None:
    arrays = (piece for operand in operands for piece in _wide_pieces(operand))
    # Two numbers that are close, such as timestamps, may be there for their difference.
    numbers = np.unique([o for o in operands if isinstance(o, int | float)]).astype(float)
    pairs = narrowing.loss_in("args", np.c_[numbers[:-1], numbers[1:]])
    return narrowing.worst(
        [narrowing.loss_in("args", arrays), pairs and pairs._replace(is_ruin=False)]
    )


def _wide_pieces(operand: Any) -> Iterator[Any]:
    """Its 64-bit values, in pieces that are checked one by one."""
    if hasattr(operand, "dtype") and not is_wide(operand):
        return
    pieces = map(operand.take, operand.pieces()) if isinstance(operand, Each) else [operand]
    yield from (piece for piece in pieces if not isinstance(piece, jax.core.Tracer))


def lost_factors(wide: Any) -> list[np.ndarray]:
    """The numbers by which a float64 trace multiplies or divides, and that float32 does not have.

    In a sum or a comparison, such a number is a guard or a penalty, and zero or infinity will do.
    """
    products = (e for e in jaxprs.users_equations(wide) if e.primitive.name in ("mul", "div"))
    factors = (np.asarray(a.val) for eqn in products for a in eqn.invars if type(a) is Literal)
    return [factor for factor in factors if not factor.ndim and factor.dtype.kind == "f"]


def loss_in_whole_numbers(
    name: str, closed: Any, operands: list[Any], most_x: float
) -> Loss | None:
    """Whether int32 may overflow in a product or a sum of numbers that the user has in 64 bits.

    `most_x` is the size of the largest whole number in x.
    """
    jaxpr = closed.jaxpr
    if not any(
        e.primitive.name in _PRODUCTS + _SUMS and _is_whole(e.outvars[0]) for e in jaxpr.eqns
    ):
        return None
    inputs = zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *operands), strict=False)
    sizes = {var: _largest(value) for var, value in inputs if _is_whole(var)}
    text = f"{name} computes with whole numbers that overflow"
    if any(eqn.primitive.name in _PRODUCTS for eqn in _overflowing(jaxpr, dict(sizes))):
        return Loss(text)
    # These bounds are loose, so they do not refuse a call.
    is_suspect = any(_overflowing(jaxpr, sizes | {jaxpr.invars[-1]: most_x}))
    return Loss(text, is_ruin=False) if is_suspect else None


def _largest(value: Any) -> float:
    """0 for what the user has in 32 bits, and so means to wrap."""
    is_narrow = isinstance(value, jax.Array) or (
        isinstance(value, Each) and value.dtype.itemsize < 8
    )
    pieces = () if is_narrow else _wide_pieces(value)
    return max((narrowing.largest(np.asarray(piece)) for piece in pieces), default=0)


def _overflowing(jaxpr: Any, sizes: dict[Any, float]) -> Iterator[Any]:
    """The equations whose whole results may be too large, given the `sizes` of some variables."""
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        known = [sizes.get(atom, 0) for atom in eqn.invars if type(atom) is not Literal]
        if not any(known) or not (name in _RESHAPES or any(map(_is_whole, eqn.outvars))):
            continue
        known += [narrowing.largest(np.asarray(a.val)) for a in eqn.invars if type(a) is Literal]
        size = max(known)
        if name in _PRODUCTS:
            power = eqn.params.get("y", 2 if name == "square" else 1)
            size = float(np.prod(np.maximum(known, 1))) ** min(power, 8)
        if name in _SUMS:
            size *= eqn.invars[0].aval.size / (
                1 if name == "cumsum" else eqn.outvars[0].aval.size or 1
            )
        sizes |= dict.fromkeys(eqn.outvars, min(size, 2.0**32))
        if size > _MOST_INT32 and name in _PRODUCTS + _SUMS:
            yield eqn


def _is_whole(var: Any) -> bool:
    return getattr(getattr(var.aval, "dtype", None), "kind", "") == "i"


def measured(values: list[Any]) -> list[Any]:
    """The arrays of numbers among `values`. A lone number is a setting, and not data."""
    arrays = (v for v in values if isinstance(v, Each) or getattr(v, "ndim", 0) > 0)
    return [array for array in arrays if jnp.issubdtype(array.dtype, jnp.number)]


def needs_float64(data: Any) -> bool:
    """For a fit of this array."""
    if is_wide(data):
        return True
    size = narrowing.largest(
        np.asarray(data.take(next(data.pieces())) if isinstance(data, Each) else data)
    )
    return size > _SQUARABLE or 0 < size < 1 / _SQUARABLE


@contextlib.contextmanager
def jax_kept_quiet() -> Iterator[None]:
    """Ignores JAX's warnings in this thread, during a float64 trace that the user did not ask for.

    `catch_warnings` would undo what other threads do to the filters meanwhile. This adds one
    filter, and removes only that one.
    """
    thread = threading.get_ident()

    class InThisThread(type):
        def __subclasscheck__(cls, category: type) -> bool:
            return threading.get_ident() == thread

    category: Any = InThisThread("InThisThread", (Warning,), {})
    warnings.filterwarnings("ignore", category=category, module=r"jax\.")
    try:
        yield
    finally:
        for entry in [entry for entry in warnings.filters if entry[2] is category]:
            with contextlib.suppress(ValueError):
                warnings.filters.remove(entry)  # type: ignore[attr-defined]
