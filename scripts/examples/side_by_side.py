"""Runs float64 searches beside the float32 training step of a program, which they leave alone.

It fits a Diffrax model of an epidemic to reports with gaps, and finds the bond length of argon in
SI units. In between, it takes steps of its own jitted function, which reads the same NumPy data.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxpso

days = np.arange(60.0)
weights = np.linspace(1, 2, 60)
n_traces = 0


@jax.jit
def own_step(level: jax.Array) -> jax.Array:
    """A gradient step towards the weighted mean of the days."""
    global n_traces
    n_traces += 1
    return level - 0.5 * jnp.average(level - days, weights=weights)


@jax.jit
def sick(t: jax.Array, catching: jax.Array, healing: jax.Array) -> jax.Array:
    """The share of people who are sick on each day, in the SIR model."""

    def flow(time: jax.Array, shares: jax.Array, _: None) -> jax.Array:
        caught = catching * shares[0] * shares[1]
        return jnp.stack([-caught, caught - healing * shares[1]])

    term = diffrax.ODETerm(flow)  # type: ignore[arg-type]
    start = jnp.array([0.999, 0.001])
    saves = diffrax.SaveAt(ts=t)
    forwards = diffrax.ForwardMode()
    path = diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, days[-1], 1, start, saveat=saves, adjoint=forwards
    )
    return jnp.asarray(path.ys)[:, 1]


def misfit_of_energies(length: jax.Array, distances: np.ndarray, energies: np.ndarray) -> jax.Array:
    """In joules squared, which is far below the least number of float32."""
    ratio = (length / distances) ** 6
    return jnp.sum((1.65e-21 * (ratio**2 - 2 * ratio) - energies) ** 2)


level = own_step(jnp.zeros(()))

reports = np.random.default_rng(0).normal(sick(days, 0.4, 0.1), 0.003)
reports[5::7] = reports[6::7] = np.nan  # nobody reports at the weekend
catching, healing = jaxpso.curve_fit(sick, days, reports, bounds=(0, 1)).x
print(f"Rates of catching and healing: {catching:.3f} and {healing:.3f} a day.")
level = own_step(level)

distances = np.linspace(3.6e-10, 6e-10, 30)
ratios = (3.82e-10 / distances) ** 6
data = distances, 1.65e-21 * (ratios**2 - 2 * ratios)
length = jaxpso.minimize(misfit_of_energies, 1e-10, 1e-9, args=data, max_evals=2000).x
print(f"Bond length: {length * 1e12:.2f} pm.")
level = own_step(level)

print(f"Traces of the program's own step: {n_traces}. Bits of its result: {8 * level.itemsize}.")
