"""Reads the parameters of a model: their names from its signature, `p0` and `bounds`."""

import inspect
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpso._curves.arrays import ArrayOrEach, as_floats
from jaxpso._evaluate.host.on_host import HostFunction
from jaxpso._inputs import checks, each
from jaxpso._inputs.each import Each
from jaxpso._jax.trees import EitherArray, array_module, is_traced
from jaxpso._space.spaces import Real, Vector

_POSITIONAL = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
# The second example lies beside the guess by its size divided by this. It only has to be well away
# from the guess, and any other such point would do.
_BESIDE_DIVISOR = 3
_SPELLINGS = 'Write bounds=(lower, upper), or by name, as in bounds={"rate": (0, 50)}.'


class Parameters(NamedTuple):
    """The parameters of a model, as `read_parameters` hands them to `curve_fit`.

    Each array has a number for each parameter, or is an `Each` of such rows.
    """

    names: tuple[str, ...]
    lower: ArrayOrEach
    upper: ArrayOrEach
    is_logarithmic: np.ndarray
    is_periodic: np.ndarray
    guess: ArrayOrEach | None  # This is None if there is no `p0` and all bounds are finite.
    # Starts are drawn with this spread around the guess. It is NaN where the bounds are finite.
    spread: ArrayOrEach | None

    @property
    def box(self) -> tuple[ArrayOrEach | Vector, ArrayOrEach | None]:
        """Returns the arguments `lower` and `upper` of `least_squares`."""
        if self.is_logarithmic.any() or self.is_periodic.any():
            flags: dict[str, Any] = {"log": self.is_logarithmic, "periodic": self.is_periodic}
            return Vector(self.lower, self.upper, **flags), None
        return self.lower, self.upper

    @property
    def n_free(self) -> ArrayOrEach:
        return _rowwise(lambda lower, upper: (lower < upper).sum(-1), self.lower, self.upper)

    def examples(self, problem: int) -> np.ndarray:
        """Returns two rows of parameters to test the model with: the guess, and a point near it.

        The second is needed since a guess of zero can hide a term.
        """
        lower, upper, guess = each.of_problems((self.lower, self.upper, self.guess), problem)
        middle = _default_guess(lower, upper, self.is_logarithmic)
        xp = array_module(lower, upper, guess)
        guess = middle if guess is None else xp.where(xp.isnan(guess), middle, guess)
        size = xp.minimum(xp.where(guess == 0, 1, xp.abs(guess)), upper - lower)
        would_leave = guess + size / _BESIDE_DIVISOR > upper
        beside = guess + xp.where(would_leave, -size, size) / _BESIDE_DIVISOR
        return xp.clip(xp.stack([guess, beside]), lower, upper)


class _ModelSignature(NamedTuple):
    """What the signature of the model says of its parameters."""

    names: list[str]  # These follow xdata, and can be passed by position.
    defaults: dict[str, object]
    rest: str | None  # This is the name of `*parameters`, if the model has that.


def read_parameters(f: Callable[..., object], p0: Any, bounds: Any, n_args: int) -> Parameters:
    """Reads and checks `p0` and `bounds`, by position or by name, for the model `f`.

    `n_args` more arguments follow the parameters in a call of `f`.
    """
    signature = _signature(f.fun if isinstance(f, HostFunction) else f, n_args)
    p0, bounds = (_by_name(given, signature) for given in (p0, bounds))
    if not isinstance(p0, Mapping | None):
        p0 = _vector("p0", p0)
    if not isinstance(bounds, Mapping):
        bounds = tuple(_vector("bounds", side, missing) for side, missing in _sides(bounds))
    names = _names(signature, p0, bounds)
    is_logarithmic = is_periodic = np.zeros(len(names), bool)
    if isinstance(bounds, Mapping):
        ranges = [_range(name, bounds.get(name)) for name in names]
        is_logarithmic = np.array([one.log for one in ranges])
        is_periodic = np.array([one.periodic for one in ranges])
        bounds = (
            _joined("bounds", [r.low for r in ranges]),
            _joined("bounds", [r.high for r in ranges]),
        )
    lower, upper = (_for_all_parameters("bounds", side, names) for side in bounds)
    each.problem_axes(p0=p0, bounds=(lower, upper))
    _raise_where(
        names, "The lower bound is above the upper for", _rowwise(operator.gt, lower, upper)
    )

    default_guess = _rowwise(_default_guess, lower, upper, is_logarithmic)
    sides = [each.rows_of(side) for side in (lower, upper)]
    is_bounded = not is_traced(sides) and all(np.isfinite(side).all() for side in sides)
    if p0 is None:
        return Parameters(
            names,
            lower,
            upper,
            is_logarithmic,
            is_periodic,
            None if is_bounded else default_guess,
            None,
        )
    if isinstance(p0, Mapping):
        guesses = [p0.get(name, signature.defaults.get(name, np.nan)) for name in names]
        given = _joined("p0", guesses)
        is_given = np.array([name in p0 or name in signature.defaults for name in names])
        p0 = _rowwise(lambda a, b: array_module(a, b).where(is_given, a, b), given, default_guess)
    if p0.shape != (len(names),):
        raise ValueError(
            f"p0 must have a number for each of {names}, but has the shape {p0.shape}."
        )
    is_outside = _rowwise(_is_outside, p0, lower, upper, is_periodic)
    _raise_where(names, "p0 is outside the bounds of", is_outside)
    spread = None if is_bounded else _rowwise(_spread, p0, lower, upper)
    return Parameters(names, lower, upper, is_logarithmic, is_periodic, p0, spread)


def _signature(f: object, n_args: int) -> _ModelSignature:
    if not callable(f):
        raise TypeError(f"f must be a function f(xdata, *parameters), got {f!r}.")
    try:
        every = list(inspect.signature(f).parameters.values())
    except (TypeError, ValueError):  # Compiled code may have no signature.
        return _ModelSignature([], {}, "p")
    rest = next((p.name for p in every if p.kind is p.VAR_POSITIONAL), None)
    positional = [p for p in every if p.kind in _POSITIONAL][1:]
    if rest is None:
        positional = positional[: max(len(positional) - n_args, 0)]
    defaults = {p.name: p.default for p in positional if p.default is not p.empty}
    return _ModelSignature([p.name for p in positional], defaults, rest)


def _by_name(given: Any, signature: _ModelSignature) -> object:
    """Turns a pandas series whose labels name parameters into a dict, and keeps all else."""
    is_series = checks.is_pandas(given) and given.ndim == 1
    return given.to_dict() if is_series and set(given.index) & set(signature.names) else given


def _names(signature: _ModelSignature, p0: Any, bounds: Any) -> tuple[str, ...]:
    """Returns the names of the parameters that are fitted. `p0` and `bounds` say how many.

    As in SciPy, a parameter with a default keeps that if `p0` ends before it.
    """
    known = signature.names
    n_required = len(signature.names) - len(signature.defaults)
    named = []
    for argument, given in (("p0", p0), ("bounds", bounds)):
        for name in given if isinstance(given, Mapping) else ():
            if name not in known:
                raise ValueError(
                    f"{argument} names {name!r}, but the parameters of f are {tuple(known)}."
                    f"{checks.hint(name, known)}"
                )
            named.append(known.index(name) + 1)
    sizes = [] if isinstance(bounds, Mapping) else [s.shape[0] for s in bounds if s.shape != (1,)]
    count = max([n_required, *named]) if named else len(known)
    count = sizes[0] if sizes else count
    count = count if isinstance(p0, Mapping | None) else p0.shape[0]
    if count == 0:
        raise ValueError("The signature of f does not say what its parameters are: pass p0.")
    if count < max([n_required, *named]) or (count > len(known) and signature.rest is None):
        argument = "bounds" if isinstance(p0, Mapping | None) else "p0"
        raise ValueError(f"{argument} is for {count} parameters, but f has {tuple(known)}.")
    return (*known[:count], *(f"{signature.rest}[{i}]" for i in range(count - len(known))))


def _sides(bounds: Any) -> list[tuple[object, float]]:
    """Returns the lower and the upper bounds, each with the value that stands for a missing one."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = bounds.lb, bounds.ub
    bounds = (None, None) if bounds is None else bounds
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"bounds must have two entries, got {bounds!r}. {_SPELLINGS}")
    return [(bounds[0], -np.inf), (bounds[1], np.inf)]


def _range(name: str, given: Any) -> Real:
    """Reads the bounds that are given for the parameter `name`."""
    if isinstance(given, Real) and given.step is None:
        return given
    given = (None, None) if given is None else given
    if not hasattr(given, "__len__") or len(given) != 2:
        raise ValueError(
            f"The bounds of {name} must be (low, high), or a Real with no step; got {given!r}. "
            "Equal bounds fix a parameter, and integrality makes one whole."
        )
    low, high = (missing if side is None else side for side, missing in _sides(given))
    return Vector(low, high)


def _vector(argument: str, given: object, missing: float = np.nan) -> ArrayOrEach:
    """Reads `p0` or one side of the bounds as a vector, with `missing` in the place of None."""
    if isinstance(given, list | tuple):
        return _joined(argument, [missing if part is None else part for part in given])
    if isinstance(given, Each):
        rows = as_floats(argument, given.rows)
        return Each(_wide(rows if given.shape else rows[:, None]), given.axes)
    values = _wide(as_floats(argument, missing if given is None else given))
    if values.ndim > 1:
        raise ValueError(
            f"{argument} has the shape {values.shape}. If it has a row for each curve, mark it "
            "with jaxpso.each."
        )
    return values.reshape(-1)


def _wide(values: EitherArray) -> EitherArray:
    """Widens the values, so that the fit has JAX's default precision."""
    return values if is_traced(values) else values.astype(float)


def _joined(argument: str, numbers: Sequence[object]) -> ArrayOrEach:
    """Joins one number for each parameter into a vector. It is an `Each` if any of them is one."""
    parts = [_vector(argument, number) for number in numbers]
    if not parts or any(part.shape != (1,) for part in parts):
        raise ValueError(f"{argument} must have one number for each parameter, got {numbers!r}.")
    each.problem_axes(**{argument: parts})

    def joined(*parts: EitherArray) -> EitherArray:
        xp = array_module(parts)
        return xp.concatenate(xp.broadcast_arrays(*parts), -1)

    return _rowwise(joined, *parts)


def _for_all_parameters(argument: str, side: ArrayOrEach, names: tuple[str, ...]) -> ArrayOrEach:
    """Repeats a bound that is one number, so that `side` has one for each parameter."""
    if side.shape not in ((1,), (len(names),)):
        raise ValueError(
            f"{argument} must have one number, or one for each of {names}, but has the shape "
            f"{side.shape}. {_SPELLINGS}"
        )
    return _rowwise(lambda a: array_module(a).broadcast_to(a, (*a.shape[:-1], len(names))), side)


def _rowwise(function: Callable[..., EitherArray], *values: ArrayOrEach) -> ArrayOrEach:
    """Applies `function` to all rows of `values` at once. It returns an `Each` if it gets one."""
    result = function(*map(each.rows_of, values))
    axes = next((value.axes for value in values if isinstance(value, Each)), None)
    return result if axes is None else Each(result, axes)


def _raise_where(names: tuple[str, ...], problem: str, is_wrong: ArrayOrEach) -> None:
    """Raises for the first parameter that `is_wrong` marks. Traced values cannot be checked."""
    is_wrong = each.rows_of(is_wrong)
    if is_traced(is_wrong) or not is_wrong.any():
        return
    *row, index = np.argwhere(is_wrong)[0]
    in_row = f" in row {row[0]}" if row else ""
    raise ValueError(f"{problem} {names[index]}{in_row}.")


def _is_outside(
    guess: Any, lower: EitherArray, upper: EitherArray, is_periodic: np.ndarray
) -> EitherArray:
    """Returns where `guess` is outside its bounds by more than rounding.

    Rounding is allowed for, since a guess may come from an earlier fit that ended on a bound.
    """
    slack = float(np.finfo(np.float32).eps) * abs(guess)
    return ((guess + slack < lower) | (guess - slack > upper)) & ~is_periodic


def _default_guess(
    lower: EitherArray, upper: EitherArray, is_logarithmic: np.ndarray
) -> EitherArray:
    """Returns the guess that SciPy makes: 1, or 1 inside a lone bound, or the middle of two."""
    xp = array_module(lower, upper)
    has_lower = xp.isfinite(lower)
    has_upper = xp.isfinite(upper)
    low = xp.where(has_lower, lower, 0)
    high = xp.where(has_upper, upper, 0)
    geometric_mean = xp.sqrt(xp.abs(low)) * xp.sqrt(xp.abs(high))
    middle = xp.where(is_logarithmic, geometric_mean, (low + high) / 2)
    return xp.where(has_upper, xp.where(has_lower, middle, high - 1), low + 1)


def _spread(guess: EitherArray, lower: EitherArray, upper: EitherArray) -> EitherArray:
    """Returns the size of the guess as its spread, so that the search is the same in any unit."""
    xp = array_module(guess, lower, upper)
    size = xp.where(xp.abs(guess) > 0, xp.abs(guess), 1)
    return xp.where(xp.isfinite(lower) & xp.isfinite(upper), np.nan, size)
