"""The same problem, written another way, has the same answer.

Each `case` seeds a problem with a known answer, and a way to write it. A few run by default, and
`--cases=100` runs a hundred of each test.
"""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso._inputs.narrowing import Float32Error
from tests.rewriting.writing import Writing

OPTIONS = [0.7, 0.0, 0.3]  # added to the cost


def may_be_refused(writing, keeps_precision):
    """Only a call that has to keep JAX's precision may be, and only if the writing strains that."""
    if keeps_precision and writing.strains_float32:
        return contextlib.suppress(Float32Error)
    return contextlib.nullcontext()


def bowl_of(writing, rng):
    """A tilted bowl around the mean of some data, as `cost(x, data)`; the data; and that mean."""
    samples = rng.normal(rng.uniform(-2, 2, 2), 1, (20, 2))
    tilt = rng.uniform(-0.8, 0.8)

    def cost(x, data):
        a, b = writing.plain_x(x) - (data - writing.data_offset).mean(0)
        return a**2 + b**2 + 2 * tilt * a * b

    return cost, samples + writing.data_offset, samples.mean(0)


def float32_error(writing):
    """How far from a minimum float32 may leave a call that has to keep it."""
    return 0.02 + np.sqrt(1e-6 * writing.cost_offset) + 2e-7 * writing.data_offset


def test_minimize(case, tmp_path):
    rng = np.random.default_rng([0, case])
    writing = Writing.drawn(rng)
    bowl, data, best = bowl_of(writing, rng)
    space = {"x": jaxpso.Real(*writing.box([-5, -5], [5, 5]))}
    if writing.option_as:
        is_choice = writing.option_as == "choice"
        space["option"] = jaxpso.Choice(OPTIONS) if is_choice else jaxpso.Integer(0, 2)

    def extra(option):
        return writing.xp.asarray(OPTIONS)[option] if writing.option_as == "index" else option

    def cost(point, data):
        return writing.cost(bowl(point["x"], data) + extra(point.get("option", 0)))

    quiet, args = writing.with_data(cost, data)
    fun = writing.wrapped(quiet)
    size = writing.noise * writing.cost_unit
    if size and writing.called == "plain":
        fun = jaxpso.on_host(lambda *a: quiet(*a) + size * rng.normal(), noisy=True)
    elif size:
        fun = jaxpso.stochastic(lambda x, key, *a: quiet(x, *a) + size * jax.random.normal(key))

    def call(**options):
        return jaxpso.minimize(fun, space, args=args, max_evals=8000, key=case, **options)

    with may_be_refused(writing, writing.called == "inside jit"):
        found = writing.run(call, tmp_path)
        error = float32_error(writing) if writing.called == "inside jit" else 0.02
        if found.x["x"].dtype == np.float32:  # in a box that is wider still, x has four digits
            error += 1e-4 * writing.x_offset
        assert found.success, writing
        assert writing.plain_x(np.float64(found.x["x"])) == pytest.approx(best, abs=error), writing
        assert extra(found.x.get("option", 0)) == 0, writing


def test_minima(case):
    rng = np.random.default_rng([1, case])
    writing = Writing.drawn(rng, called=rng.choice(["traced", "traced", "plain"]), widening=1)
    samples = rng.normal(rng.uniform(-1, 1, 2), 1, (20, 2))

    def cost(x, data):
        a, b = writing.plain_x(x) - (data - writing.data_offset).mean(0)
        return writing.cost((a**2 - 4) ** 2 / 4 + (b - a / 2) ** 2)

    fun, args = writing.with_data(cost, samples + writing.data_offset)
    box = writing.box([-5, -5], [5, 5])
    found = jaxpso.minima(writing.wrapped(fun), *box, args=args, max_evals=20_000, key=case)
    points = writing.plain_x(np.float64(found.x)) - samples.mean(0)
    assert points[points[:, 0].argsort()] == pytest.approx(
        np.array([[-2, -1], [2, 1]]), abs=0.02
    ), writing


@pytest.mark.parametrize("entry_point", ["curve_fit", "least_squares"])
def test_fits(case, entry_point, tmp_path):
    rng = np.random.default_rng([2, case, len(entry_point)])
    writing = Writing.drawn(rng, x_offset=0)
    best = rng.uniform([1, 0.2], [4, 0.9])
    times = np.linspace(0, 8, 40)
    pulse = 1 + rng.uniform(size=5)  # the response of an instrument

    def model(t, parameters, pulse):
        size, rate = writing.plain_x(parameters)
        decay = size * writing.xp.exp(-rate * (t - writing.data_offset))
        return writing.cost(decay * pulse.mean())

    y = writing.cost(best[0] * np.exp(-best[1] * times) * pulse.mean())
    t = times + writing.data_offset
    is_missing = rng.random(len(t)) < 0.2 * bool(writing.missing)
    if writing.missing == "gap in y" and entry_point == "curve_fit":
        y[is_missing] = np.nan
    elif writing.missing == "gap in x" and entry_point == "curve_fit":
        t[is_missing] = np.nan
    else:
        t, y = t[~is_missing], y[~is_missing]
    lower, upper = writing.box([0, 0], [5, 2])

    def call(**options):
        if entry_point == "curve_fit":
            f, args = writing.with_data(
                lambda t, a, b, p: model(t, writing.xp.stack([a, b]), p), pulse
            )
            return jaxpso.curve_fit(
                writing.wrapped(f), t, y, bounds=(lower, upper), args=args, **options
            )
        f, args = writing.with_data(
            lambda x, data: model(data[0], x, pulse) - data[1], np.stack([t, y])
        )
        return jaxpso.least_squares(writing.wrapped(f), lower, upper, args=args, **options)

    with may_be_refused(writing, writing.called == "inside jit"), np.errstate(all="ignore"):
        found = writing.run(call, tmp_path)
        error = float32_error(writing) if writing.called == "inside jit" else 1e-4
        assert found.success, writing
        assert writing.plain_x(np.float64(found.x)) == pytest.approx(best, abs=error), writing


def test_step(case):
    """The data moves half way, and the swarm follows."""
    rng = np.random.default_rng([3, case])
    writing = Writing.drawn(rng, keeps_precision=True)
    bowl, data, best = bowl_of(writing, rng)

    with may_be_refused(writing, keeps_precision=True):
        state = jaxpso.init(case, *writing.box([-5, -5], [5, 5]), method=jaxpso.PSO(16))
        for shift in (1.5, 0.0):
            fun, args = writing.with_data(lambda x, d: writing.cost(bowl(x, d)), data + shift)

            def stepped(state, fun=fun, args=args):
                return jaxpso.step(state, writing.wrapped(fun), *args)

            stepped = jax.jit(stepped) if writing.called == "inside jit" else stepped
            for _ in range(200):
                state = stepped(state)
        found = writing.plain_x(np.float64(state.best_x))
        assert found == pytest.approx(best, abs=float32_error(writing)), writing
        assert jnp.isfinite(state.best_fun), writing
