"""What each stage of the default is worth: the same problems, with one stage left out at a time."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxpso
from benchmarks.quality import bbob_suite, design
from benchmarks.quality.cec_suite import Problem
from benchmarks.report import hardware, print_table
from jaxpso import extend
from jaxpso._swarm.methods.default import stages
from jaxpso._swarm.methods.default.plan import StagedMethod
from jaxpso._swarm.methods.default.subswarms import Subswarms
from jaxpso._swarm.methods.method import replace

STAGES = {
    "nothing": None,
    "descent": stages.UntilStagnation,
    "populations": stages.WhilePopulationsPay,
    "annealing": stages.WhileCyclesPay,
    "differential": stages.UntilCollapse,
    "restarts": stages.Stage,
}
PENALIZED_DISPATCH = Problem(2011, 16, None, 50_000)


@extend.options
class Without(jaxpso.Auto):
    """The default, without the stage of this name."""

    left_out: str = extend.static(default="nothing")

    def sized(self, task: extend.Task) -> jaxpso.Method:
        whole = super().sized(task)
        assert isinstance(whole, Subswarms) and isinstance(whole.members[0], StagedMethod)
        plan = whole.members[0].stages
        kept = [stage for stage in plan if type(stage) is not STAGES[self.left_out]]
        if self.left_out == "descent":  # a plan must begin somewhere, so it has one round
            kept.insert(0, replace(plan[0], share=0.0))
        if self.left_out == "restarts":  # and it must end somewhere, so the last method stays on
            kept.append(stages.Stage(kept[-1].method))
        return replace(whole, members=(StagedMethod(tuple(kept)), *whole.members[1:]))


def _penalized_dispatch(method: jaxpso.Method, n_runs: int) -> float:
    costs, bounds = PENALIZED_DISPATCH.load()
    fun = jaxpso.on_host(lambda points: np.array(costs(points.tolist())), vectorized=True)
    options: dict[str, Any] = {"max_evals": PENALIZED_DISPATCH.budget, "n_swarms": n_runs}
    return float(np.median(jaxpso.minimize(fun, bounds, method=method, **options).swarms.fun))


def rows(args: argparse.Namespace) -> Iterator[list[Any]]:
    designs = design.designs(args.folder)
    for name in args.without:
        method = Without(left_out=name)
        hits = bbob_suite.run_method(method, 10, 100_000, args.instances)
        to_a_tenth = np.isfinite(np.where(hits <= 10_000, hits, np.inf)).mean()
        rastrigin = design.figures(designs["rastrigin"](), 4 * args.runs, method)
        dispatch = design.figures(designs["dispatch-40"](), args.runs, method)
        yield [
            name,
            f"{to_a_tenth:.2f}; {bbob_suite.score(hits):.2f}",
            f"{np.mean(rastrigin < 0.01):.0%}",
            f"{np.median(dispatch):.0f}",
            f"{_penalized_dispatch(method, args.runs // 2):,.0f}",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="as for benchmarks.design")
    parser.add_argument("--without", nargs="+", choices=STAGES, default=list(STAGES))
    parser.add_argument("--instances", type=int, nargs="+", default=[11, 12, 13, 14, 15])
    parser.add_argument("--runs", type=int, default=10)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(hardware())
    header = [
        "left out    ",
        "BBOB: a tenth; all",
        "Rastrigin solved",
        "dispatch-40",
        "CEC 2011-16",
    ]
    print_table(header, rows(args))


if __name__ == "__main__":
    main()
