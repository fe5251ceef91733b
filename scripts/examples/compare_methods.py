"""Sets a new variant of PSO against PSO, QPSO and CMA-ES, on instances of BBOB's functions.

It prints a table with rank tests, and saves two figures. It needs bbobax, evosax, pandas and SciPy.
"""

import argparse
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from bbobax import bbob_suite
from evosax.algorithms import CMA_ES
from scipy import stats

import jaxpso
from jaxpso import extend


def success_rate(swarm: extend.Swarm, context: extend.Context) -> jax.Array:
    """The variant: inertia is high while many particles improve (Nickabadi et al., 2011)."""
    return 0.4 + 0.6 * (swarm.best_age == 0).mean()


METHODS = {
    "variant": jaxpso.PSO(n_particles=20, inertia=extend.adaptive(success_rate)),
    "PSO": jaxpso.PSO(n_particles=20),
    "QPSO": jaxpso.QPSO(n_particles=20),
    "CMA-ES": jaxpso.from_evosax(CMA_ES, n_particles=20, std_init=2.0),
}
NAMES = ["sphere", "rastrigin", "rosenbrock", "ellipsoidal_rotated", "sharp_ridge", "schaffers_f7"]
N_DIMS = 10
SOLVED = 1e-8  # errors below this count as equal
LEVEL = 0.05

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--functions", nargs="+", default=NAMES)
parser.add_argument("--instances", type=int, default=15)
parser.add_argument("--evals", type=int, default=20_000)
given = parser.parse_args()

key = jax.random.key(0)
results: dict[str, list[jaxpso.Result]] = {method: [] for method in METHODS}
for problem in bbob_suite(given.functions, num_dims=N_DIMS).values():
    # Each instance has another shift and rotation, and a minimum of 0.
    instances = jax.vmap(problem.sample)(jax.random.split(key, given.instances))

    def cost(x: jax.Array, instance: Any, problem: Any = problem) -> jax.Array:
        return problem.evaluate(key, x, instance).fitness

    options: dict[str, Any] = {"max_evals": given.evals, "history": True}
    for name, method in METHODS.items():
        args = (jaxpso.each(instances),)
        result = jaxpso.minimize(cost, [(-5, 5)] * N_DIMS, args=args, method=method, **options)
        results[name].append(result)

# The errors of each method have a row for each function, and a column for each instance.
# All are made float64 first, so that equal errors tie although some runs end in float32.
errors = {
    name: np.array([run.fun for run in runs], float).clip(SOLVED) for name, runs in results.items()
}
table = pd.DataFrame(index=given.functions)
for name, own in errors.items():
    table[name] = [f"{median:.1e}" for median in np.median(own, axis=1)]
    if name != "variant":
        test = stats.mannwhitneyu(own, errors["variant"], axis=1)
        p_values = stats.false_discovery_control(np.nan_to_num(test.pvalue, nan=1))
        signs = np.where(test.statistic < given.instances**2 / 2, " +", " -")
        table[name] += np.where(p_values < LEVEL, signs, " =")
print(f"Median errors. + is better than the variant, and - is worse, at the level {LEVEL}.")
print(table.to_string())

n_rows = -(-len(given.functions) // 3)
figure = plt.figure(figsize=(10, 0.4 + 2.8 * n_rows), layout="constrained")
for index, function in enumerate(given.functions):
    ax = figure.add_subplot(n_rows, 3, index + 1)
    jaxpso.plot.convergence({name: runs[index] for name, runs in results.items()}, minimum=0, ax=ax)
    ax.set(title=function, ylim=(max(ax.get_ylim()[0], SOLVED), None))
    ax.legend().remove()  # one serves all
figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
figure.savefig("compare_methods.png", dpi=120)

figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
jaxpso.plot.ecdf(results, minimum=0, ax=ax)
figure.savefig("compare_ecdf.png", dpi=120)
