"""Tunes a slow, fragile simulator on a pool of workers. The run is killed, and then resumes.

It needs the `workers`, `checkpoint`, `pandas` and `plot` extras.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import jaxpso

SPACE = {
    "stiffness": jaxpso.Real(1e3, 1e6, log=True),
    "damping": jaxpso.Real(100, 1e4, log=True),
    "mounts": jaxpso.Integer(3, 8),
}
MASS, MOST_TRAVEL, STEP = 400, 0.03, 0.001
FOLDER = Path("simulator-run")


def simulate(design: dict[str, Any], seconds: float) -> Any:
    """A machine on its mounts takes a blow. The cost is the peak acceleration."""
    import random

    time.sleep(seconds * random.lognormvariate(0, 0.5))
    stiffness, damping = (design["mounts"] * design[name] for name in ("stiffness", "damping"))
    position, velocity, peak, travel = 0.0, 1.0, 0.0, 0.0
    for _ in range(500):
        acceleration = -(stiffness * position + damping * velocity) / MASS
        velocity += STEP * acceleration
        position += STEP * velocity
        peak, travel = max(peak, abs(acceleration)), max(travel, abs(position))
    if peak > 100:
        raise RuntimeError("The solver did not converge.")
    cost = peak + design["mounts"] / 2
    return jaxpso.Outcome(cost, constraints=travel - MOST_TRAVEL), {"travel": travel}


def tune(args: argparse.Namespace) -> jaxpso.Result:
    fun = jaxpso.on_host(
        simulate, workers=args.workers, asynchronous=True, timeout=60, on_error="skip"
    )
    return jaxpso.minimize(
        fun,
        SPACE,
        args=(args.seconds,),
        has_aux=True,
        max_evals=args.evals,
        history="evaluations",
        checkpoint=FOLDER,
    )


def n_saved() -> int:
    """The checkpoint has a line for each call, after a first one of its own."""
    log = FOLDER / "calls.log"
    return log.read_bytes().count(b"\n") - 1 if log.exists() else 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evals", type=int, default=120)
    parser.add_argument("--workers", type=int, default=4)
    parser.add_argument("--seconds", type=float, default=0.3, help="of a call")
    parser.add_argument("--no-kill", action="store_true")
    args = parser.parse_args()
    if not args.no_kill:
        with subprocess.Popen([sys.executable, __file__, *sys.argv[1:], "--no-kill"]) as first:
            while n_saved() < args.evals // 3 and first.poll() is None:
                time.sleep(0.02)
            first.kill()
        print(f"killed after {n_saved()} calls")

    result = tune(args)
    assert result.evaluations is not None
    result.evaluations.to_pandas().to_csv("evaluations.csv", index=False)
    jaxpso.plot.evaluations(result)[0].figure.savefig("evaluations.png", dpi=80)  # type: ignore[union-attr]
    n_failed = result.evaluations.failed.sum()
    print(f"{result.nfev} calls, of which {n_failed} failed; lowest cost: {result.fun:.2f}")
    print(result.x)


if __name__ == "__main__":
    main()
