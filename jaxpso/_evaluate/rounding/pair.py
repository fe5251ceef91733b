"""Two versions of a float32 function: as the search computes it, and with more digits.

Usually they are the function's float32 and float64 traces. Two cases need other versions.

- Random draws differ between the precisions, and the caller's tracers have no value to compute
  with. Then both versions are the float64 trace, and one of them reads rounded data.
- Some functions cannot be traced in float64 at all. Then both versions are the float32 trace, and
  one of them reads data that was partly rounded in the other direction.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxpso._evaluate.objective import Objective
from jaxpso._evaluate.rounding.points import N_POINTS
from jaxpso._evaluate.traced import staging
from jaxpso._evaluate.traced.staging import Program, Staged
from jaxpso._evaluate.traced.term import Term
from jaxpso._evaluate.traced.trace import Trace
from jaxpso._inputs import each
from jaxpso._inputs.each import Each
from jaxpso._jax import conversions, memo
from jaxpso._jax.private_interfaces import quickest_compilation
from jaxpso._jax.trees import is_traced

# These limit the memory of one call. A call takes as many problems as keep its largest array
# within this many elements, but at least one.
_MOST_ELEMENTS = 2**22
_MOST_PROBLEMS_IN_A_CALL = 64
_FLOAT64_BYTES = 8


class CostsAndConstraints(NamedTuple):
    """What a `Version` returns, in arrays of the shape (problems, points, values).

    Either may have no values.
    """

    costs: np.ndarray  # A fit has the norm of its residuals here.
    constraints: np.ndarray  # The inequalities come first, and then the equalities.


class Version(NamedTuple):
    """One of the two ways in which a `Pair` computes a function."""

    term: Term
    is_float64: bool
    rounds_results: bool = False  # If so, its values are rounded to float32 afterwards.

    def __call__(self, problems: np.ndarray, points: np.ndarray) -> CostsAndConstraints:
        """Evaluates a row of `points` for each of `problems`, in whole batches of `N_POINTS`."""
        n_at_once = _MOST_ELEMENTS // (N_POINTS * self.term.staged.program.widest)
        n_at_once = max(min(n_at_once, _MOST_PROBLEMS_IN_A_CALL, len(problems)), 1)
        parts = []
        for first in range(0, len(problems), n_at_once):
            # The last call is padded, so that all have one shape and compile once.
            rows = np.minimum(np.arange(first, first + n_at_once), len(problems) - 1)
            parts.append(self._at(problems[rows], points[rows]))
        return CostsAndConstraints(
            *(np.concatenate(field)[: len(problems)] for field in zip(*parts, strict=True))
        )

    def _at(self, problems: np.ndarray, points: np.ndarray) -> Iterator[np.ndarray]:
        """Yields the costs and then the constraints, for as many problems as one call takes."""
        term = self.term
        inputs = term.staged.inputs
        axes = tuple(0 if isinstance(leaf, Each) else None for leaf in inputs)
        inputs = [leaf.take(problems) if isinstance(leaf, Each) else leaf for leaf in inputs]
        batches = np.split(points, points.shape[1] // N_POINTS, 1)
        objective = Objective(term)
        with conversions.float64() if self.is_float64 else contextlib.nullcontext():
            program = _compiled(term.staged.program, term.outputs, term.wants_key, axes)
            by_batch = [objective.run(program, inputs, batch) for batch in batches]
        for parts in zip(*by_batch, strict=True):
            values = np.concatenate(parts, 1)
            yield (rounded(values) if self.rounds_results else values).astype(float)

    def reading(self, inputs: list[object]) -> "Version":
        """Returns the same version with other data."""
        staged = Staged(self.term.staged.program, inputs)
        return self._replace(term=dataclasses.replace(self.term, staged=staged))


class Pair(NamedTuple):
    """The two versions that `across_box` and `at_answer` compare. The search sees `coarse`."""

    coarse: Version
    fine: Version

    @staticmethod
    def of(trace: Trace, has_real_box: bool = True) -> "Pair":
        """Chooses the two versions of a function, as the top of this file describes.

        Without `has_real_box`, the caller's bounds are traced, so the points will be made up.
        """
        narrow = Version(trace.values, is_float64=False)
        has_tracers = any(map(_is_tracer, trace.values.staged.inputs))
        if has_tracers:
            narrow = narrow.reading(list(map(known_or_ones, trace.values.staged.inputs)))
        if (term := trace.in_float64()) is None:
            return Pair(narrow, _rounded_the_other_way(trace))

        wide = Version(term, is_float64=True)
        if has_tracers:
            wide = wide.reading(list(map(known_or_ones, term.staged.inputs)))
        is_made_up = has_tracers or not has_real_box
        if not (is_made_up or trace.values.staged.program.draws):
            return Pair(narrow, wide)
        # The costs at made-up values may be of any size, so rounding those would prove nothing.
        coarse = wide.reading(list(map(rounded, wide.term.staged.inputs)))
        return Pair(coarse._replace(rounds_results=not is_made_up), wide)


def rounded(data: object) -> Any:
    """Returns the values that 32 bits make of `data`, in its own dtype."""
    if isinstance(data, Each):
        return each.lazily(rounded, data)
    if type(data) is float:
        return float(rounded(np.float64(data)))
    if not isinstance(data, np.ndarray | np.generic) or data.real.dtype.itemsize < _FLOAT64_BYTES:
        return data
    with np.errstate(all="ignore"):
        narrow = data.astype(f"{data.dtype.kind}{data.dtype.itemsize // 2}")
        # XLA flushes the numbers below the normal range to zero.
        is_flushed = data.dtype.kind == "f" and np.abs(narrow) < np.finfo(np.float32).tiny
    return np.where(is_flushed, 0, narrow).astype(data.dtype)


def known_or_ones(data: Any) -> object:
    """Replaces a tracer of the caller, whose values are not known yet, by ones or by a key."""
    if not _is_tracer(data):
        return data
    if jax.dtypes.issubdtype(data.dtype, jax.dtypes.prng_key):
        return jnp.broadcast_to(jax.random.key(0, dtype=data.dtype), data.shape)
    return np.ones(data.shape, data.dtype)


def _is_tracer(data: object) -> bool:
    return is_traced(vars(data).get("rows") if isinstance(data, Each) else data)


def _rounded_the_other_way(trace: Trace) -> Version:
    """Returns the float32 function with its data partly rounded in the other direction."""
    closed = trace.closed
    sources = {id(conversion): array for array, conversion in trace.sources.arrays}
    consts = [_other_neighbour(sources[id(c)]) if id(c) in sources else c for c in closed.consts]
    operands = list(map(_other_neighbour, trace.operands))
    staged = staging.stage(ClosedJaxpr(closed.jaxpr, consts), operands, trace.callbacks)
    version = Version(dataclasses.replace(trace.values, staged=staged), is_float64=False)
    return version.reading(list(map(known_or_ones, staged.inputs)))


def _other_neighbour(data: object) -> object:
    """Rounds float64 data to float32, but about half of its values to the farther neighbour.

    If all went the other way, values that round to the same number would still have no difference.
    """
    if isinstance(data, Each):
        return data if _is_tracer(data) else each.lazily(_other_neighbour, data)
    if not isinstance(data, np.ndarray | float):
        return data
    wide = np.asarray(data)
    if wide.dtype != np.float64:
        return wide.astype(jax.dtypes.canonicalize_dtype(wide.dtype))
    with np.errstate(all="ignore"):
        nearest = wide.astype(np.float32)
        other = np.nextafter(nearest, np.where(wide > nearest, np.inf, -np.inf).astype(np.float32))
    stays = np.random.default_rng(0).uniform(size=wide.shape) < 0.5  # The first value never does.
    return np.where(stays | (wide == nearest), nearest, other)


@memo.cached
def _compiled(
    program: Program,
    outputs: jax.tree_util.PyTreeDef,
    wants_key: bool,
    axes: tuple[int | None, ...],
) -> Callable[..., tuple[jax.Array, jax.Array]]:
    """Returns a jitted function from the inputs and the points to the costs and the constraints.

    `axes` says which inputs have a row for each problem. All points get the same key.
    """

    def at(inputs: list[Any], point: jax.Array) -> tuple[jax.Array, jax.Array]:
        *types, of_point = program.closed.in_avals
        inputs = [
            a if a.dtype == t.dtype else a.astype(t.dtype)
            for a, t in zip(inputs, types, strict=False)
        ]
        term = Term(Staged(program, inputs), outputs, wants_key)
        point = point.astype(of_point.dtype)
        answer = term.at(point, jax.random.key(0, impl="threefry2x32"))
        cost = answer.cost if answer.residuals is None else _norm(answer.residuals)
        return _joined(cost), _joined(answer.inequalities, answer.equalities)

    over_points = jax.vmap(at, (None, 0))
    return jax.jit(jax.vmap(over_points, (list(axes), 0)), compiler_options=quickest_compilation())


def _joined(*parts: jax.Array | None) -> jax.Array:
    return jnp.concatenate([jnp.zeros(0), *(part.ravel() for part in parts if part is not None)])


def _norm(residuals: jax.Array) -> jax.Array:
    """Returns the norm, which is in range even where the sum of squares is not, as in a descent."""
    size = jnp.abs(residuals).max(initial=0)
    return size * jnp.linalg.norm(residuals / jnp.where(size > 0, size, 1))
