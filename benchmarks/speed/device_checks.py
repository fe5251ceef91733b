"""Small problems whose answers on a device must be close to those on the CPU.

Rounding differs between devices and changes whole trajectories. So a check compares a few steps,
or what a run converges to.
"""

import contextlib
import importlib.util
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso
from benchmarks.quality.fits import MODELS
from jaxpso._jax import memo
from jaxpso._placement import memory
from jaxpso._placement.devices import Placement

Place = Callable[[], AbstractContextManager[Any]]  # what runs within it runs on one device

BOX = [(-5, 5)] * 10
CENTRE = np.linspace(-2, 2, 10, dtype=np.float32)


class Check(NamedTuple):
    difference: Callable[[Place, Place], float]  # between the device and the CPU
    limit: float
    needs: str = "jax"  # a module

    @property
    def can_run(self) -> bool:
        return importlib.util.find_spec(self.needs) is not None


def on_cpu() -> AbstractContextManager[Any]:
    return jax.default_device(jax.devices("cpu")[0])


@contextlib.contextmanager
def like_an_accelerator() -> Iterator[None]:
    """The CPU, with the programs and the sizes of a tiny accelerator."""

    def default_branch(*args: Any, default: Callable[..., Any], **_: Any) -> Any:
        return default(*args)

    with (
        on_cpu(),
        mock.patch.object(Placement, "on_cpu", False),
        mock.patch.object(memory, "total", lambda _: 16 * memory.MIB),
        mock.patch.object(jax.lax, "platform_dependent", default_branch),
        contextlib.ExitStack() as stack,
    ):
        for clear in (memo.clear, jax.clear_caches):
            clear()
            stack.callback(clear)
        yield


def compared(run: Callable[[], Any], measure: Callable[[Any, Any], Any]) -> Any:
    def difference(*places: Place) -> float:
        results = []
        for place in places:
            with place():
                results.append(jax.device_get(run()))
        return float(np.max(measure(*results)))

    return difference


def relative(values: Any, expected: Any) -> Any:
    return np.abs(np.asarray(values) / expected - 1)


def of_fits(fit: Any, expected: Any) -> Any:
    """How far the parameters and their errors are apart, in standard errors."""
    return np.maximum(abs(fit.x - expected.x), abs(fit.stderr - expected.stderr)) / expected.stderr


def bowl(x: jax.Array) -> jax.Array:
    return jnp.sum(jnp.logspace(0, 3, 10) * (x - CENTRE) ** 2)


def first_steps() -> Any:
    options: dict[str, Any] = {"n_swarms": 8, "max_iter": 8, "history": True}
    history = jaxpso.minimize(bowl, BOX, method=jaxpso.PSO(), **options).history
    assert history is not None
    return history.fun


def every_stage() -> Any:
    """Swarms that change their stages and reach the target at different times."""
    options: dict[str, Any] = {"n_swarms": 128, "max_evals": 40_000, "target": 1.5}
    costs = jaxpso.minimize(jaxpso.functions.rastrigin, BOX, **options).swarms.fun
    return np.mean(np.asarray(costs) <= 1.5)


def cooperating() -> Any:
    return jaxpso.minimize(bowl, BOX, n_swarms=16, cooperate=True, max_evals=20_000).x


def noisy() -> Any:
    fun = jaxpso.stochastic(lambda x, key: jnp.sum((x - CENTRE[:3]) ** 2) + jax.random.normal(key))
    return jaxpso.minimize(fun, BOX[:3], max_evals=20_000).x


def subset_and_angle() -> Any:
    """The cheapest five of 40 items, and an angle whose best value is at the seam."""
    prices = jnp.asarray(np.random.default_rng(0).permutation(40))
    space = {"items": jaxpso.Subset(40, 5), "angle": jaxpso.Real(0, 2 * np.pi, periodic=True)}
    return jaxpso.minimize(
        lambda x: prices[x["items"]].sum() - jnp.cos(x["angle"]), space, max_evals=20_000
    ).fun


def plain_python() -> Any:
    fun = jaxpso.on_host(lambda x: ((x - CENTRE) ** 2).sum(1), vectorized=True)
    return jaxpso.minimize(fun, BOX, method=jaxpso.PSO(), max_iter=500).x


def linear_fits(n_dims: int) -> Any:
    """Rounding the products to TF32 would move these by many standard errors."""
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(300, n_dims)).astype(np.float32)
    data = rng.normal(rng.uniform(-1, 1, (8, n_dims)) @ matrix.T, 1e-3).astype(np.float32)
    return jaxpso.least_squares(
        lambda x, y: matrix @ x - y, [(-2, 2)] * n_dims, args=(jaxpso.each(data),)
    )


def sigmoids() -> Any:
    model = MODELS["sigmoid"]
    return jaxpso.least_squares(
        model.residuals, model.box, args=(jaxpso.each(model.curves(256)[1]),)
    )


def stretched_decays() -> Any:
    """At t = 0 the model has no finite derivative, so differences stand in."""
    times = np.linspace(0, 4, 40, dtype=np.float32)
    clean = 2 * np.exp(-((times / 1.5) ** 0.7))
    data = np.random.default_rng(0).normal(clean, 0.01, (32, 40)).astype(np.float32)
    return jaxpso.least_squares(
        lambda x, y: x[0] * jnp.exp(-((times / x[1]) ** x[2])) - y,
        [(0, 5), (0.1, 5), (0.2, 0.95)],
        args=(jaxpso.each(data),),
    )


def moved_checkpoint(device: Place, cpu: Place) -> float:
    """Stops on one and resumes on the other, both ways. The run must go on, not start again."""
    options: dict[str, Any] = {"method": jaxpso.PSO(), "n_swarms": 8, "max_iter": 600}
    distances = []
    for first, second in ((device, cpu), (cpu, device)):
        seen: list[Any] = []
        with tempfile.TemporaryDirectory() as folder:
            with first():
                cut = jaxpso.minimize(
                    bowl, BOX, checkpoint=folder, callback=is_far_enough, **options
                )
            with second():
                end = jaxpso.minimize(bowl, BOX, checkpoint=folder, callback=seen.append, **options)
        distances.append(np.abs(end.x - CENTRE).max() if seen[0].nit > cut.nit else np.inf)
    return float(np.max(distances))


def is_far_enough(so_far: Any) -> bool:
    return bool(so_far.nit >= 20)


def repeated_call(device: Place, cpu: Place) -> float:
    with device():
        first, second = (jaxpso.minimize(bowl, BOX, n_swarms=64, max_iter=50) for _ in range(2))
    return float(np.max(relative(first.swarms.fun, second.swarms.fun)))


def apart(a: Any, b: Any) -> Any:
    return np.abs(a - b)


CHECKS = {
    "PSO's first steps, relative": Check(compared(first_steps, relative), 1e-3),
    "fits with a matrix product, in errors": Check(compared(lambda: linear_fits(8), of_fits), 0.1),
    "the same with 70 parameters": Check(compared(lambda: linear_fits(70), of_fits), 0.1),
    "fits of sigmoids, in errors": Check(compared(sigmoids, of_fits), 0.1),
    "fits that need differences, in errors": Check(compared(stretched_decays, of_fits), 0.1),
    "the default's share of solved runs": Check(compared(every_stage, apart), 0.2),
    "x of cooperating swarms": Check(compared(cooperating, apart), 1e-3),
    "x under noise": Check(compared(noisy, apart), 0.3),
    "the cost of a subset and an angle": Check(compared(subset_and_angle, apart), 1e-2),
    "x of a plain Python cost": Check(compared(plain_python, apart), 1e-3),
    "x after a moved checkpoint": Check(moved_checkpoint, 1e-3, needs="orbax"),
    # XLA does not promise the same bits on a GPU, so this one only informs.
    "a repeated call, relative": Check(repeated_call, np.inf),
}
