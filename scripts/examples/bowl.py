"""Ten particles find the bottom of the bowl 3 + x0^2 + x1^2. Saves the run as a GIF."""

import argparse

from jax import Array

import jaxpso


def bowl(x: Array) -> Array:
    return 3 + x[0] ** 2 + x[1] ** 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="bowl.gif")
    parser.add_argument("--frames", type=int, default=80)
    args = parser.parse_args()

    method = jaxpso.PSO(n_particles=10)
    box = [(-100, 100)] * 2
    result = jaxpso.minimize(bowl, box, method=method, target=3.00001, history="positions")
    jaxpso.plot.animate(result, bowl, args.output, max_frames=args.frames)
    print(f"{result.fun:.4f} after {result.nit} iterations; saved {args.output}")


if __name__ == "__main__":
    main()
