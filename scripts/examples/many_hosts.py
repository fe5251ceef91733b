"""Shares the swarms of one call among processes. Start this once on each host:

    python many_hosts.py --coordinator host0:1234 --processes 2 --rank 0
    python many_hosts.py --coordinator host0:1234 --processes 2 --rank 1

Every process prints the same result.
"""

import argparse

import jax

import jaxpso


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--coordinator", help="the address of rank 0; leave out to run alone")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--rank", type=int)
    parser.add_argument("--swarms", type=int, default=4096)
    args = parser.parse_args()
    if args.coordinator:
        # JAX's coordinator listens on every interface unless it is given one.
        jax.distributed.initialize(
            args.coordinator, args.processes, args.rank, coordinator_bind_address=args.coordinator
        )

    rastrigin = jaxpso.functions.rastrigin
    result = jaxpso.minimize(
        rastrigin, *rastrigin.box(10), method=jaxpso.PSO(), n_swarms=args.swarms, max_iter=30
    )
    print(f"Best of {len(result.swarms.fun)} swarms: {result.fun:.6f}")


if __name__ == "__main__":
    main()
