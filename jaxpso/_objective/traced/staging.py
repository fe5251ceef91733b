"""Splits a traced function into a program and its data, so that equal programs compile once.

The constants and float literals of the function, and of the `jit`s and control flow inside it,
become inputs, and so do its callbacks. Custom derivative rules are dropped: whoever needs a
derivative stages that. The programs that are remembered thus hold nothing of the user's.
"""

import collections
import dataclasses
import functools
import hashlib
import itertools
import threading
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar

import jax
import numpy as np
from jax.extend.core import Literal

from jaxpso._base.memo import MOST_REMEMBERED
from jaxpso._base.trees import is_tracing, static, struct

# Primitives that only call a jaxpr, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
_CONTROL_FLOW = ("scan", "while", "cond")
_CALLBACKS = ("pure_callback", "io_callback", "debug_callback")
_LAPACK = {
    *("cholesky", "cholesky_update", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "lu", "ormqr"),
    *("householder_product", "qr", "schur", "svd", "triangular_solve", "tridiagonal"),
    "tridiagonal_solve",
}
_MOST_SCALARS = 256  # an unrolled loop has thousands, which are slow to compile as data


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """Equal only to itself, which makes it quick to look up in the caches of compiled code."""

    closed: Any
    primitives: frozenset[str]

    @property
    def uses_lapack(self) -> bool:
        return not self.primitives.isdisjoint(_LAPACK)

    @property
    def calls_back(self) -> bool:
        return not self.primitives.isdisjoint((*_CALLBACKS, "debug_print"))

    @functools.cached_property
    def widest(self) -> int:
        """The elements in the largest array that depends on the point, which is the last input."""
        return _widest(self.closed.jaxpr, self.closed.jaxpr.invars[-1:])


@struct
class Staged:
    """A program, and all its inputs but the last few."""

    program: Program = static()
    inputs: list[Any]

    def __call__(self, *last: Any) -> list[Any]:
        closed = self.program.closed
        return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *self.inputs, *last)


class Callbacks:
    """The callbacks of one trace. A program finds them by a number, for as long as this lives."""

    live: ClassVar["weakref.WeakValueDictionary[int, Callbacks]"] = weakref.WeakValueDictionary()
    numbers = itertools.count()

    def __init__(self) -> None:
        self.functions: list[Callable[..., Any]] = []
        self.error: BaseException | None = None  # JAX would only pass on its text
        self.number = next(self.numbers) % 2**31
        self.live[self.number] = self


@dataclasses.dataclass(frozen=True)
class _Forward:
    index: int

    def __call__(self, number: Any, *args: Any) -> Any:
        callbacks = Callbacks.live[int(np.ravel(number)[0])]
        try:
            return callbacks.functions[self.index](*args)
        except BaseException as error:
            callbacks.error = error
            raise


class Contents:
    """One pass over a jaxpr, which finds its data and a key for everything else."""

    def __init__(self, closed: Any) -> None:
        self.arrays: list[Any] = []
        self.scalars: dict[np.dtype, list[Any]] = collections.defaultdict(list)
        self.callbacks: list[Callable[..., Any]] = []
        self.slots: dict[int, Any] = {}  # by the id of a variable, a literal or an equation
        self.primitives: set[str] = set()
        self.literals: list[Hashable] = []  # the constants that stay in the program
        self.key = self._jaxpr(closed, hoists=True)

    def data(self) -> list[Any]:
        return [*self.arrays, *(np.array(values, dtype) for dtype, values in self.scalars.items())]

    def _jaxpr(self, closed: Any, hoists: bool) -> Hashable:
        jaxpr, consts = _opened(closed)
        names: dict[Any, Hashable] = {var: i for i, var in enumerate(jaxpr.invars)}
        for var, value in zip(jaxpr.constvars, consts, strict=False):
            names[var] = self._constant(var, value, hoists)

        def read(atom: Any, hoists: bool) -> Hashable:
            return self._constant(atom, atom.val, hoists) if type(atom) is Literal else names[atom]

        lines = []
        for eqn in jaxpr.eqns:
            name = eqn.primitive.name
            self.primitives.add(name)
            # XLA turns a known power into products and roots.
            inputs = tuple(read(atom, hoists and name != "pow") for atom in eqn.invars)
            lines.append((eqn.primitive, inputs, self._parameters(eqn, hoists)))
            for var in eqn.outvars:
                names[var] = len(names)
        types = tuple(var.aval for var in jaxpr.invars)
        return types, tuple(lines), tuple(read(atom, hoists) for atom in jaxpr.outvars)

    def _parameters(self, eqn: Any, hoists: bool) -> Hashable:
        name, params = eqn.primitive.name, eqn.params
        if name in _CALLS:
            return self._jaxpr(params[_CALLS[name]], hoists)
        if name in _CALLBACKS and hoists:
            self.slots[id(eqn)] = len(self.callbacks)
            self.callbacks.append(params["callback"])
            params = {**params, "callback": None}
        hoists &= name in _CONTROL_FLOW
        return tuple((key, self._parameter(value, hoists)) for key, value in params.items())

    def _parameter(self, value: Any, hoists: bool) -> Hashable:
        if hasattr(value, "eqns"):
            return self._jaxpr(value, hoists)
        if isinstance(value, tuple | list):
            return tuple(self._parameter(item, hoists) for item in value)
        if isinstance(value, np.ndarray):
            return _digest(value)
        try:
            hash(value)
        except TypeError:
            return object()  # equal to nothing, so such a program is never reused
        return value

    def _constant(self, atom: Any, value: Any, hoists: bool) -> Hashable:
        aval = atom.aval
        if hoists and id(atom) not in self.slots:
            if aval.shape or isinstance(value, jax.Array):
                self.slots[id(atom)] = None, len(self.arrays)
                self.arrays.append(
                    value if isinstance(value, jax.Array) else np.asarray(value, aval.dtype)
                )
            elif aval.dtype.kind == "f" and len(self.scalars[aval.dtype]) < _MOST_SCALARS:
                self.slots[id(atom)] = aval.dtype, len(self.scalars[aval.dtype])
                self.scalars[aval.dtype].append(float(value))
        if hoists and id(atom) in self.slots:
            return aval, self.slots[id(atom)]
        self.literals.append(_digest(value))
        return aval, self.literals[-1]


_programs: collections.OrderedDict[Hashable, Program] = collections.OrderedDict()
_lock = threading.Lock()


def stage(closed: Any, operands: Sequence[Any], keep: list[Callbacks]) -> Staged:
    """`closed` with `operands` as its first inputs. Callbacks work while they are in `keep`."""
    contents = Contents(closed)
    if contents.callbacks and is_tracing():  # the caller's compiled program has to hold them
        return as_it_is(closed, operands, contents.primitives)
    data = contents.data()
    if contents.callbacks:
        keep.append(Callbacks())
        keep[-1].functions = contents.callbacks
        data.append(np.int32(keep[-1].number))
    key = contents.key, jax.config.read("jax_enable_x64")
    with _lock:
        program = _programs.pop(key, None)
    if program is None:
        replay = functools.partial(_replay_all, closed, contents)
        program = Program(
            jax.make_jaxpr(replay)(data, *closed.in_avals), frozenset(contents.primitives)
        )
    with _lock:
        _programs[key] = program
        if len(_programs) > MOST_REMEMBERED:
            _programs.popitem(last=False)
    return Staged(program, [*data, *operands])


def as_it_is(closed: Any, operands: Sequence[Any], primitives: Any = ()) -> Staged:
    """For use inside the caller's trace: it keeps its derivative rules, and is not remembered."""
    consts = list(closed.consts)
    replay = functools.partial(jax.core.eval_jaxpr, closed.jaxpr)
    program = Program(jax.make_jaxpr(replay)(consts, *closed.in_avals), frozenset(primitives))
    return Staged(program, [*consts, *operands])


def reached_from(jaxpr: Any, sources: Sequence[Any]) -> set[Any]:
    """The variables that may depend on `sources`."""
    reached = set(sources)
    for eqn in jaxpr.eqns:
        if any(type(atom) is not Literal and atom in reached for atom in eqn.invars):
            written = (atom for atom in eqn.invars if isinstance(atom.aval, jax.ref.AbstractRef))
            reached.update(eqn.outvars, written if eqn.effects else ())
    return reached


def _replay_all(closed: Any, contents: Contents, data: list[Any], *inputs: Any) -> list[Any]:
    """Evaluates `closed`, with `data` in the place of what `contents` found in it."""
    vectors = dict(zip(contents.scalars, data[len(contents.arrays) :], strict=False))
    hoisted = {
        slot: data[slot[1]] if slot[0] is None else vectors[slot[0]][slot[1]]
        for slot in contents.slots.values()
        if isinstance(slot, tuple)
    }

    def replay(closed: Any, *inputs: Any) -> list[Any]:
        jaxpr, consts = _opened(closed)
        values = dict(zip(jaxpr.invars, inputs, strict=True))
        values.update(zip(jaxpr.constvars, consts, strict=False))

        def read(atom: Any) -> Any:
            if id(atom) in contents.slots:
                return hoisted[contents.slots[id(atom)]]
            return atom.val if type(atom) is Literal else values[atom]

        for eqn in jaxpr.eqns:
            primitive, params, args = eqn.primitive, eqn.params, list(map(read, eqn.invars))
            if primitive.name in _CALLS:
                outputs = replay(params[_CALLS[primitive.name]], *args)
            elif primitive.name in _CONTROL_FLOW:
                outputs = _control_flow(primitive.name, params, args, replay)
            else:
                if primitive.name in _CALLBACKS:
                    params = {**params, "callback": _Forward(contents.slots[id(eqn)])}
                    args = [data[-1], *args]
                outputs = primitive.bind(*args, **primitive.get_bind_params(params))
                outputs = outputs if primitive.multiple_results else [outputs]
            values.update(zip(eqn.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    return replay(closed, *inputs)


def _control_flow(name: str, params: Any, args: list[Any], replay: Callable[..., Any]) -> Any:
    if name == "cond":
        branches = [functools.partial(replay, branch) for branch in params["branches"]]
        if (platforms := params.get("branches_platforms")) is None:
            return jax.lax.switch(args[0], branches, *args[1:])
        named = zip(platforms, branches, strict=True)
        by_name = {name: branch for names, branch in named for name in names or ["default"]}
        return jax.lax.platform_dependent(*args[1:], **by_name)
    if name == "while":
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return jax.lax.while_loop(
            lambda carry: replay(params["cond_jaxpr"], *args[:first], *carry)[0],
            lambda carry: replay(params["body_jaxpr"], *args[first:second], *carry),
            args[second:],
        )
    if "num_consts" in params:
        n_consts, n_carried = params["num_consts"], params["num_carry"]
    else:  # newer versions of JAX
        n_consts, n_carried, _ = map(len, params["ft_in"].unpack())

    def body(carry: list[Any], xs: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = replay(params["jaxpr"], *args[:n_consts], *carry, *xs)
        return outputs[:n_carried], outputs[n_carried:]

    options = {key: params[key] for key in ("length", "reverse", "unroll")}
    carry, ys = jax.lax.scan(
        body, args[n_consts:][:n_carried], args[n_consts + n_carried :], **options
    )
    return carry + ys


def _opened(closed: Any) -> tuple[Any, Sequence[Any]]:
    return getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())


def _digest(value: Any) -> Hashable:
    if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    raw = np.asarray(value).tobytes()
    return np.shape(value), raw if len(raw) <= 32 else hashlib.sha256(raw).digest()


def _widest(jaxpr: Any, sources: Sequence[Any]) -> int:
    reached = reached_from(jaxpr, sources)
    bodies = [
        _opened(value)[0]
        for eqn in jaxpr.eqns
        for value in eqn.params.values()
        if hasattr(value, "eqns") and not reached.isdisjoint(eqn.outvars)
    ]
    sizes = [getattr(var.aval, "size", 1) for var in reached]
    return max([1, *sizes, *(_widest(body, body.invars) for body in bodies)])
