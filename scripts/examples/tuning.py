"""Chooses among three scikit-learn classifiers, each with settings of its own."""

import argparse
import json
from typing import Any

from sklearn import (
    datasets,
    decomposition,
    model_selection,
    neighbors,
    pipeline,
    preprocessing,
    svm,
    tree,
)

import jaxpso
from jaxpso import Choice, Integer, Real

MODELS = {
    "svm": svm.SVC,
    "neighbours": neighbors.KNeighborsClassifier,
    "tree": tree.DecisionTreeClassifier,
}
SPACE = {
    "components": Integer(1, 13),
    "model": Choice(
        [
            {"kind": "svm", "C": Real(1e-3, 1e2, log=True), "gamma": Real(1e-4, 10, log=True)},
            {"kind": "neighbours", "n_neighbors": Integer(1, 41, step=2), "p": Choice([1, 2])},
            {"kind": "tree", "max_depth": Integer(1, 8), "random_state": 0},
        ]
    ),
}


def error_rate(settings: dict[str, Any], inputs: Any, labels: Any) -> float:
    own = dict(settings["model"])
    model = pipeline.make_pipeline(
        preprocessing.StandardScaler(),
        decomposition.PCA(settings["components"]),
        MODELS[own.pop("kind")](**own),
    )
    return 1 - model_selection.cross_val_score(model, inputs, labels, cv=3).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evals", type=int, default=200)
    parser.add_argument("--workers", type=int, help="processes (the `workers` extra)")
    args = parser.parse_args()
    fun, wines = (
        jaxpso.on_host(error_rate, workers=args.workers),
        datasets.load_wine(return_X_y=True),
    )
    result = jaxpso.minimize(fun, SPACE, args=wines, max_evals=args.evals)
    print(f"cross-validated error: {result.fun:.3f} after {result.nfev} fits")
    print(json.dumps(result.x, indent=2))


if __name__ == "__main__":
    main()
