"""Compares three methods on six BBOB functions from bbobax, in a table and a figure."""

import jax
import matplotlib.pyplot as plt
import pandas as pd
from bbobax import bbob_suite

import jaxpso

METHODS = {"default": jaxpso.Auto(), "PSO": jaxpso.PSO(), "CLPSO": jaxpso.CLPSO()}
NAMES = ["sphere", "rastrigin", "rosenbrock", "ellipsoidal_rotated", "sharp_ridge", "schaffers_f7"]
BUDGET: dict = {"n_swarms": 25, "max_evals": 20_000, "history": True}

key = jax.random.key(0)
tables: dict = {}
figure, axes = plt.subplots(2, 3, figsize=(10, 6), sharex=True, layout="constrained")
for ax, (name, problem) in zip(axes.flat, bbob_suite(NAMES, num_dims=10).items(), strict=True):
    instance = problem.sample(key)  # shifted and rotated, with a minimum of 0
    cost = lambda x: problem.evaluate(key, x, instance).fitness
    results = {m: jaxpso.minimize(cost, [-5] * 10, 5, method=METHODS[m], **BUDGET) for m in METHODS}
    jaxpso.plot.convergence(results, minimum=0, ax=ax).set_title(name)
    ax.legend().remove()  # one serves all
    tables |= {(name, method): result.to_pandas() for method, result in results.items()}

runs = pd.concat(tables, names=["function", "method"])
print(runs["fun"].groupby(["function", "method"]).median().unstack().to_string(float_format="%.2g"))
figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
figure.savefig("compare_methods.png", dpi=120)
