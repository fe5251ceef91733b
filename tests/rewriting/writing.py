"""The ways in which one problem can be written. A new feature adds its own here."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso

# The first of each is the plain way, which a case keeps about half of the time.
WAYS = {
    "cost_unit": [1.0, 1e-45, 1e-12, 1e12, 1e40],
    "cost_offset": [0.0, 1e3, 1e5, 1e9],
    "x_unit": [1.0, 1e-9, 1e9],
    "x_offset": [0.0, 1e3, 1.7e9],
    "data_offset": [0.0, 2459000.0, 1.7e9],
    "widening": [1.0, 1000.0],
    "data_in": ["args", "closure", "object", "inner jit"],
    "called": ["traced", "plain", "inside jit"],
    "noise": [0.0, 1e-4],
    "missing": [None, "left out", "gap in y", "gap in x"],
    "option_as": [None, "choice", "index"],
    "is_resumed": [False, True],
}


@dataclasses.dataclass(frozen=True)
class Writing:
    """An offset is in the unit of its quantity."""

    cost_unit: float
    cost_offset: float
    x_unit: float
    x_offset: float
    data_offset: float
    widening: float
    data_in: str
    called: str
    noise: float
    missing: str | None
    option_as: str | None
    is_resumed: bool

    @staticmethod
    def drawn(rng, keeps_precision=False, **fixed):
        def one_of(ways):
            return ways[0] if rng.random() < 0.5 else ways[rng.integers(1, len(ways))]

        writing = Writing(**{name: one_of(ways) for name, ways in WAYS.items()} | fixed)
        # In JAX's precision, an answer is only promised to be right at the scale of the box.
        keeps_precision = keeps_precision or writing.called == "inside jit"
        is_too_wide = keeps_precision and writing.strains_float32
        return dataclasses.replace(writing, widening=1.0) if is_too_wide else writing

    @property
    def xp(self):
        return np if self.called == "plain" else jnp

    @property
    def strains_float32(self):
        """Whether a call that has to keep JAX's precision may be refused."""
        offsets = self.cost_offset, self.x_offset, self.data_offset
        return max(offsets) > 1e3 or not 1e-30 < self.cost_unit < 1e30

    def x(self, plain):
        """A point of the plain problem, as it is written here."""
        return (np.asarray(plain) + self.x_offset) * self.x_unit

    def plain_x(self, written):
        return written / self.x_unit - self.x_offset

    def box(self, lower, upper):
        return self.x(self.widening * np.asarray(lower)), self.x(self.widening * np.asarray(upper))

    def cost(self, plain):
        return (plain + self.cost_offset) * self.cost_unit

    def with_data(self, function, data):
        """`function(*leading, data)` as a function of `*leading, *args`, and those `args`."""
        if self.data_in == "args":
            return function, (data,)
        if self.data_in == "object":
            held = types.SimpleNamespace(data=data)
            return lambda *all: function(*all[:-1], all[-1].data), (held,)

        def closure(*leading):
            return function(*leading, data)

        is_jitted = self.data_in == "inner jit" and self.called != "plain"
        return jax.jit(closure) if is_jitted else closure, ()

    def wrapped(self, function):
        return jaxpso.on_host(function) if self.called == "plain" else function

    def run(self, call, folder):
        """The result of `call(**options)`: at once, inside `jit`, or stopped and resumed."""
        if self.called == "inside jit":
            return jax.jit(call)()
        if not self.is_resumed:
            return call()
        call(checkpoint=folder, callback=lambda _: True, callback_every=2)
        return call(checkpoint=folder)
