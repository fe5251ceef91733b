"""Finds the lowest cluster of 7 Lennard-Jones atoms. Few swarms do, so it runs thousands."""

import argparse
import time

import numpy as np

import jaxpso

LOWEST_KNOWN = -16.505384


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--swarms", type=int, default=2048)
    n_swarms = parser.parse_args().swarms

    def search(max_iter: int) -> jaxpso.Result:
        energy, method = jaxpso.functions.lennard_jones, jaxpso.PSO(n_particles=32)
        box = [(-1, 1)] * 21
        return jaxpso.minimize(energy, box, method=method, n_swarms=n_swarms, max_iter=max_iter)

    search(max_iter=0)  # compiles
    began = time.perf_counter()
    result = search(max_iter=1500)
    seconds = time.perf_counter() - began

    # In float32, the lowest of many energies is also the one that rounded down the most.
    atoms = np.asarray(result.x, float).reshape(-1, 3)
    distances = np.linalg.norm(atoms[:, None] - atoms, axis=-1)[np.triu_indices(len(atoms), 1)]
    energy = 4 * np.sum(distances**-12 - distances**-6)
    reached = int((result.swarms.fun < LOWEST_KNOWN + 1e-3).sum())
    print(f"energy:      {energy:.6f} (lowest known: {LOWEST_KNOWN})")
    print(f"reached by:  {reached:,} of {n_swarms:,} swarms, to within 0.001")
    print(f"device:      {result.x.device.device_kind}")
    print(
        f"evaluations: {result.nfev:,} in {seconds:.1f} s, {result.nfev / seconds:,.0f} per second"
    )


if __name__ == "__main__":
    main()
