"""The libraries that JAX users really have, inside an objective and as x0."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
import pytest

import jaxpso
from tests.common import PSO, solve

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning:(equinox|diffrax|lineax|optimistix)"
)
INPUTS = jnp.linspace(-1, 1, 12)[:, None]


def decayed(rate, solver, times=(1.0,)):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, rate: -rate * y),
        solver,
        *(0.0, times[-1], 0.1, 1.0, rate),
        saveat=diffrax.SaveAt(ts=jnp.array(times)),
        stepsize_controller=diffrax.PIDController(1e-5, 1e-7),
        throw=False,
    ).ys


def cube_root(c):
    return optx.root_find(lambda y, c: y**3 - c, optx.Newton(1e-5, 1e-5), 2.0, c, throw=False).value


@pytest.fixture
def compiled():
    seen = []

    def listen(event, seconds, **details):
        seen.extend([details] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def test_a_root_inside_a_constraint_is_never_stale_and_new_data_compiles_nothing(compiled):
    def largest(limit):
        return solve(lambda c: -c, 1, 30, constraints=lambda c: cube_root(c) - limit[0]).x

    assert largest(np.array([2.0])) == pytest.approx(8, abs=0.01)
    compiled.clear()
    assert largest(np.array([3.0])) == pytest.approx(27, abs=0.05)
    assert not compiled


def test_a_lineax_operator_with_a_gradient_and_a_setting_that_changes():
    for gain in (1.0, 2.0):

        def cost(c, gain=gain):
            shape = jax.ShapeDtypeStruct((2,), jnp.float32)
            operator = lx.FunctionLinearOperator(lambda v: gain * c * v, shape)
            return jnp.sum((lx.linear_solve(operator, jnp.ones(2)).value - 0.25) ** 2)

        result = solve(cost, 1, 9, method=jaxpso.Memetic(2, n_steps=10), max_iter=3)
        assert result.x == pytest.approx(4 / gain, abs=0.02)


def test_a_fit_through_diffrax_which_has_only_reverse_derivatives():
    times = (0.5, 1.0, 1.5, 2.0)
    data = np.exp(-1.5 * np.array(times))
    fit = jaxpso.least_squares(lambda rate: decayed(rate, diffrax.Heun(), times) - data, 0.1, 6)
    assert fit.x == pytest.approx(1.5, abs=1e-3) and fit.stderr < 1e-3


def test_an_equinox_model_is_searched_whole_or_partitioned_and_its_rest_is_held(tmp_path):
    class Model(eqx.Module):
        line: eqx.nn.Linear
        dropout: eqx.nn.Dropout
        order: jax.Array
        scale: float
        act: object

        def __call__(self, x):
            return self.scale * self.act(self.dropout(self.line(x[self.order])))

    line = eqx.nn.Linear(1, 1, key=jax.random.key(0))
    model = Model(line, eqx.nn.Dropout(inference=True), jnp.array([0]), 2.0, jnp.negative)

    def loss(model):
        return jnp.mean((jax.vmap(model)(INPUTS) - 3 * INPUTS) ** 2)

    options = {"x0": model, "spread": 2.0, "n_swarms": 2, "checkpoint": tmp_path}
    result = solve(loss, None, None, **options)
    assert result.x.line.weight == pytest.approx(-1.5, abs=1e-2)
    assert (result.x.scale, result.x.act, result.x.order.tolist()) == (2.0, jnp.negative, [0])
    assert result.swarms.x.order.shape == (2, 1) and len(result.distinct(0.1)) == 1
    assert solve(loss, None, None, x0=model, start=result, max_iter=0).fun <= result.fun + 1e-9
    with pytest.raises(ValueError, match="held values"):
        solve(loss, None, None, **options | {"x0": eqx.tree_at(lambda m: m.scale, model, 3.0)})

    weights, rest = eqx.partition(model, eqx.is_inexact_array)
    state = jaxpso.init(0, -3, 3, x0=weights, method=PSO)
    for _ in range(40):
        state = jaxpso.step(state, lambda weights: loss(eqx.combine(weights, rest)))
    assert state.best_fun < 1e-2 and state.best_x.act is None

    optimizer = jaxpso.as_optax(PSO, value_fn=loss, spread=2.0, reevaluate=False)
    state = optimizer.init(model)
    for _ in range(40):
        updates, state = optimizer.update(None, state, model)
        model = eqx.apply_updates(model, updates)
    assert loss(model) < 1e-2 and model.scale == 2


def test_of_an_nnx_model_only_the_parameters_are_searched(nnx):
    rngs = nnx.Rngs(0)
    norm = nnx.BatchNorm(1, use_running_average=True, use_scale=False, use_bias=False, rngs=rngs)
    model = nnx.Sequential(
        nnx.Linear(1, 1, rngs=rngs), norm, nnx.Dropout(0.5, deterministic=True, rngs=rngs)
    )
    result = solve(
        lambda m: jnp.mean((m(INPUTS) - 2 * INPUTS) ** 2), None, None, x0=model, spread=3.0
    )
    assert result.x.layers[0].kernel[...] == pytest.approx(2, abs=1e-2)
    assert (result.x.layers[1].mean[...], result.x.layers[1].var[...]) == (0, 1)


def test_a_plain_x0_holds_what_is_no_number():
    key = jax.random.key(3)
    x0 = {
        "w": [0, 0],
        "n": np.array([1]),
        "mask": [True, False],
        "unit": "m",
        "b": None,
        "key": key,
    }
    result = solve(
        lambda x: jnp.sum((x["w"] * jnp.array(x["mask"]) - 2) ** 2) + x["n"][0] ** 2, -5, 5, x0=x0
    )
    assert result.fun == pytest.approx(4, abs=1e-3) and result.x["key"] == key
    assert (result.x["mask"], result.x["unit"], result.x["b"]) == ([True, False], "m", None)
    with pytest.raises(ValueError, match="integrality"):
        solve(x0=[True, False, True])
