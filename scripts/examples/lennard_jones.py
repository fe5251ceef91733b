"""Finds the lowest cluster of Lennard-Jones atoms, by hopping between minima with the gradient."""

import argparse
import time

import numpy as np

import jaxpso

# From the Cambridge Cluster Database (Wales and others).
LOWEST_KNOWN = {7: -16.505384, 13: -44.326801, 19: -72.659782, 26: -108.315616, 38: -173.928427}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--atoms", type=int, choices=LOWEST_KNOWN, default=26)
    parser.add_argument("--swarms", type=int, default=4)
    args = parser.parse_args()
    lowest, half_width = LOWEST_KNOWN[args.atoms], 0.75 * args.atoms ** (1 / 3)

    began = time.perf_counter()
    result = jaxpso.minimize(
        jaxpso.functions.lennard_jones,
        [(-half_width, half_width)] * (3 * args.atoms),
        method=jaxpso.Memetic(),
        n_swarms=args.swarms,
        max_iter=300,
    )
    seconds = time.perf_counter() - began

    # In float32, the lowest of many energies is also the one that rounded down the most.
    atoms = np.asarray(result.x, float).reshape(-1, 3)
    distances = np.linalg.norm(atoms[:, None] - atoms, axis=-1)[np.triu_indices(len(atoms), 1)]
    energy = 4 * np.sum(distances**-12 - distances**-6)
    reached = int((result.swarms.fun < lowest + 1e-3).sum())
    print(f"energy:      {energy:.6f} for {args.atoms} atoms")
    print(
        f"reached by:  {reached:,} of {args.swarms:,} swarms: the lowest known, {lowest}, to 0.001"
    )
    print(f"device:      {result.x.device.device_kind}")
    print(f"evaluations: {result.nfev:,} with gradients in {seconds:.1f} s, compiling included")


if __name__ == "__main__":
    main()
