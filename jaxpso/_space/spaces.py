"""Defines the kinds of variable that a space is made of.

These classes only hold and check what the user wrote. `encoding.py` turns them into coordinates.
"""

import dataclasses
from collections.abc import Mapping, Set
from typing import Any

import numpy as np

from jaxpso._inputs import checks
from jaxpso._inputs.each import has_each
from jaxpso._jax.trees import is_traced


@dataclasses.dataclass(frozen=True, eq=False)
class _Range:
    """The fields and the checks that `Real` and `Integer` share."""

    low: Any
    high: Any
    log: bool = False
    shape: tuple[int, ...] = ()
    # The step is checked when the space is read, so that an error can name its place.
    step: Any = None

    def __post_init__(self) -> None:
        name = type(self).__name__
        sizes = self.shape if isinstance(self.shape, tuple | list) else (self.shape,)
        object.__setattr__(self, "shape", tuple(checks.count("shape", size, 0) for size in sizes))
        object.__setattr__(self, "log", checks.flag("log", self.log))
        if is_traced(self.low, self.high) or has_each((self.low, self.high)):
            return
        try:
            low = np.asarray(self.low, float)
            high = np.asarray(self.high, float)
            shape = np.broadcast_shapes(low.shape, high.shape, self.shape)
        except (TypeError, ValueError):
            shape = None
        if shape is None or self.shape not in ((), shape):
            raise ValueError(f"low and high must be numbers that broadcast to shape, got {self}.")
        if not np.all(low <= high):
            raise ValueError(f"{name} needs low <= high, got {self}.")
        if self.log and not np.all((low > 0) & (high < np.inf)):
            raise ValueError(f"log=True needs finite bounds above 0, got {self}.")


@dataclasses.dataclass(frozen=True, eq=False)
class Real(_Range):
    """Real numbers from `low` to `high`.

    Attributes:
        low: The lower bound: a number, or an array of them.
        high: The upper bound, likewise.
        log: Search the logarithm, so that every decade gets the same share.
        shape: The shape of the array, if the bounds do not give it.
        step: Take only the values `low + k * step`, none of them above `high`. Not with `log`.
        periodic: `high` is `low` again, as for an angle, so the search has no walls there. The
            objective still gets only values within the range. Not with `log`.

    Examples:
        >>> cost = lambda rate: jnp.log(rate / 1e-4) ** 2
        >>> f"{jaxpso.minimize(cost, jaxpso.Real(1e-8, 1, log=True), max_evals=500).x:.1e}"
        '1.0e-04'
    """

    periodic: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "periodic", checks.flag("periodic", self.periodic))
        super().__post_init__()
        if not self.periodic:
            return
        if self.log:
            raise ValueError(f"periodic=True cannot go with log=True, got {self}.")
        if is_traced(self.low, self.high) or has_each((self.low, self.high)):
            return
        if not np.isfinite(np.subtract(self.high, self.low)).all():
            raise ValueError(f"periodic=True needs finite bounds, one period apart, got {self}.")


class Vector(Real):
    """The parameters of `curve_fit` as one `Real`. It checks nothing, since `curve_fit` has.

    Here `log` and `periodic` may be arrays, with a flag for each number.
    """

    def __post_init__(self) -> None:
        pass


class Integer(_Range):
    """Whole numbers from `low` to `high`, both included. They arrive with an integer type.

    Attributes:
        low: The lower bound: a number, or an array of them.
        high: The upper bound, likewise.
        log: Search the logarithm, so that every decade gets the same share.
        shape: The shape of the array, if the bounds do not give it.
        step: Take only the values `low + k * step`, none of them above `high`. Not with `log`.

    Examples:
        >>> jaxpso.minimize(lambda n: (n - 7) ** 2, jaxpso.Integer(1, 50), max_evals=500).x.item()
        7
    """


@dataclasses.dataclass(frozen=True, eq=False)
class Choice:
    """One of several options.

    Eight or more numbers in rising or falling order, such as the sizes in a catalogue, are searched
    like an index into them. Other options are taken to have no order, and so is `range(n)`.

    Attributes:
        options: For an `on_host` function, any objects, which may be pytrees that hold spaces of
            their own. For a JAX function, numbers or arrays of one shape.

    Examples:
        >>> space = jaxpso.Choice(["pear", "fig", "banana"])
        >>> jaxpso.minimize(jaxpso.on_host(len), space, max_evals=100).x
        'fig'
    """

    options: Any

    def __post_init__(self) -> None:
        given = self.options
        if isinstance(given, str | bytes | Mapping) or not hasattr(given, "__iter__"):
            raise TypeError(f"Choice needs a list of options, got {given!r}.")
        # A set's own order differs between runs, and a checkpoint stores the index.
        options = sorted(given, key=repr) if isinstance(given, Set) else given
        object.__setattr__(self, "options", tuple(options))
        if not self.options:
            raise ValueError("Choice is empty: it needs at least one option.")


@dataclasses.dataclass(frozen=True)
class Permutation:
    """An ordering: an integer array that holds each of 0 to `n` - 1 once.

    Attributes:
        n: The number of items.

    Examples:
        >>> cost = lambda order: order @ jnp.arange(5)
        >>> jaxpso.minimize(cost, jaxpso.Permutation(5), max_evals=1000).x.tolist()
        [4, 3, 2, 1, 0]
    """

    n: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", checks.count("Permutation's n", self.n))


@dataclasses.dataclass(frozen=True)
class Subset:
    """A selection: an array of `k` distinct integers of 0 to `n` - 1, in rising order.

    Attributes:
        n: The number of items to choose from.
        k: How many are chosen.

    Examples:
        >>> prices = jnp.array([5, 1, 4, 2, 8, 3])
        >>> cost = lambda chosen: prices[chosen].sum()
        >>> jaxpso.minimize(cost, jaxpso.Subset(6, 3), max_evals=200).x.tolist()
        [1, 3, 5]
    """

    n: int
    k: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", checks.count("Subset's n", self.n))
        object.__setattr__(self, "k", checks.count("Subset's k", self.k))
        if self.k > self.n:
            raise ValueError(f"Subset(n, k) chooses k of n items, so it needs k <= n; got {self}.")


Variable = Real | Integer | Choice | Permutation | Subset
