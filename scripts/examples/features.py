"""Chooses five of thirty features for a scikit-learn classifier, by its cross-validated loss.

The data is the Wisconsin breast cancer set of Street, Wolberg and Mangasarian (1993). A third of it
is kept back, since the loss that a search has minimized flatters its answer.
"""

import argparse

import numpy as np
from sklearn import datasets, feature_selection, model_selection
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import jaxpso

N_CHOSEN = 5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", type=int, default=400)
    data = datasets.load_breast_cancer()
    inputs, held_inputs, labels, held_labels = model_selection.train_test_split(
        data.data, data.target, test_size=1 / 3, random_state=0
    )
    model = LinearDiscriminantAnalysis()

    def loss(columns: np.ndarray) -> float:
        scores = model_selection.cross_val_score(
            model, inputs[:, columns], labels, scoring="neg_log_loss", cv=3
        )
        return -scores.mean()

    space = jaxpso.Subset(inputs.shape[1], N_CHOSEN)
    result = jaxpso.minimize(jaxpso.on_host(loss), space, max_evals=parser.parse_args().calls)
    one_by_one = feature_selection.SelectKBest(k=N_CHOSEN).fit(inputs, labels).get_support(True)
    for name, columns in {"jaxpso": result.x, "the best one by one": one_by_one}.items():
        accuracy = model.fit(inputs[:, columns], labels).score(held_inputs[:, columns], held_labels)
        print(f"{name}: loss {loss(columns):.4f}, accuracy on the rest {accuracy:.3f}")
    print("chosen:", "; ".join(data.feature_names[result.x]))


if __name__ == "__main__":
    main()
