"""Tunes a scikit-learn classifier over log-scaled numbers, an integer and a choice."""

import argparse
from typing import Any

from sklearn import datasets, decomposition, model_selection, pipeline, preprocessing, svm

import jaxpso

SPACE = {
    "C": jaxpso.Real(1e-3, 1e2, log=True),
    "gamma": jaxpso.Real(1e-4, 10, log=True),
    "kernel": jaxpso.Choice(["rbf", "poly", "sigmoid"]),
    "components": jaxpso.Integer(1, 13),
}


def error_rate(settings: dict[str, Any], inputs: Any, labels: Any) -> float:
    model = pipeline.make_pipeline(
        preprocessing.StandardScaler(),
        decomposition.PCA(settings["components"]),
        svm.SVC(C=settings["C"], gamma=settings["gamma"], kernel=settings["kernel"]),
    )
    return 1 - model_selection.cross_val_score(model, inputs, labels, cv=3).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evals", type=int, default=200)
    parser.add_argument("--workers", type=int, help="processes (the `workers` extra)")
    args = parser.parse_args()
    fun = jaxpso.on_host(error_rate, workers=args.workers)
    result = jaxpso.minimize(
        fun, SPACE, args=datasets.load_wine(return_X_y=True), max_evals=args.evals
    )
    print(f"cross-validated error: {result.fun:.3f} after {result.nfev} fits")
    print(*(f"{name} = {value}" for name, value in result.x.items()), sep="\n")


if __name__ == "__main__":
    main()
