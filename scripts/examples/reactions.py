"""Recovers the rate constants of Robertson's stiff reaction system, through Diffrax."""

import argparse

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

import jaxpso

TRUE = {"slow": 0.04, "fast": 3e7, "medium": 1e4}
SPACE = {
    "slow": jaxpso.Real(1e-3, 1, log=True),
    "fast": jaxpso.Real(1e6, 1e9, log=True),
    "medium": jaxpso.Real(1e2, 1e6, log=True),
}
TIMES = [0.01, 0.1, 1.0, 10.0, 100.0]


def changes(t: Array, amounts: Array, rates: dict[str, Array]) -> Array:
    a, b, c = amounts
    decay, pairing, recovery = rates["slow"] * a, rates["fast"] * b * b, rates["medium"] * b * c
    return jnp.stack([recovery - decay, decay - recovery - pairing, pairing])


def amounts(rates: dict[str, Array]) -> Array:
    """A solve that fails gives infinities, which jaxpso takes for a failed evaluation."""
    return diffrax.diffeqsolve(
        diffrax.ODETerm(changes),  # type: ignore[arg-type]
        diffrax.Kvaerno3(),
        t0=0.0,
        t1=TIMES[-1],
        dt0=1e-5,
        y0=jnp.array([1.0, 0, 0]),
        args=rates,
        saveat=diffrax.SaveAt(ts=jnp.array(TIMES)),
        stepsize_controller=diffrax.PIDController(rtol=1e-3, atol=1e-8),
        max_steps=200,
        throw=False,
    ).ys  # type: ignore[return-value]


def misfit(rates: dict[str, Array], measured: Array) -> Array:
    return jnp.mean(jnp.log(amounts(rates) / measured) ** 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--swarms", type=int, default=16)
    parser.add_argument("--iterations", type=int, default=60)
    args = parser.parse_args()
    measured = jax.jit(amounts)(TRUE)
    result = jaxpso.minimize(
        misfit,
        SPACE,
        args=(measured,),
        method=jaxpso.PSO(n_particles=16),
        n_swarms=args.swarms,
        max_iter=args.iterations,
    )
    for name, true in TRUE.items():
        print(f"{name}: found {result.x[name]:.4f}, true {true:.4f}")


if __name__ == "__main__":
    main()
