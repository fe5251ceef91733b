"""Turns the confirmed ends of the searches into the `Minima` that the user gets."""

import numpy as np

from jaxpso._flat.stopping import Status
from jaxpso._minima.batches import Batches
from jaxpso._minima.known import Ends
from jaxpso._problem.flat import FlatProblem
from jaxpso._result.minima import Minima
from jaxpso._space.columns import column_names

# The message mentions a cost that lies below the best minimum by this many times its rounding.
_CLEARLY_LOWER = 10
_HOW_IT_ENDED = {
    Status.MAX_EVALS: "",
    Status.MAX_TIME: ", until max_time",
    Status.INTERRUPTED: ", until Ctrl-C",
    Status.ERROR: ", until an exception",
}


def report(flat: FlatProblem, batches: Batches, minima: Ends | None, status: Status) -> Minima:
    """Builds the result of a call. `minima` is None if that ended within its first sample."""
    box = flat.box
    minima = minima or Ends.none(batches.evaluate(np.zeros((0, box.n_dims))))
    x = minima.point.x
    names = [name for of_leaf in column_names(flat.layout) for name in of_leaf]
    is_logarithmic = np.zeros(box.n_dims, bool) if box.logarithmic is None else box.logarithmic
    return Minima(
        x=flat.layout.unflatten(x),
        fun=minima.point.cost.astype(flat.functions.cost_dtype),
        nfev=batches.n_evals,
        status=status,
        message=_message(minima, batches, status),
        _layout=flat.layout,
        _columns=dict(zip(names, x.T, strict=True)),
        _limits=np.hstack(box.limits).T,
        _is_logarithmic=np.ravel(is_logarithmic),
    )


def _message(minima: Ends, batches: Batches, status: Status) -> str:
    count = minima.point.size
    spent = f"in {batches.n_evals:,} evaluations{_HOW_IT_ENDED[status]}"
    if batches.lowest_cost == np.inf:
        return f"No feasible point with a finite cost was found {spent}."
    if not count:
        return f"No search reached a minimum {spent}, so a longer run is needed."
    sentences = [f"Found {count:,} {'minimum' if count == 1 else 'minima'} {spent}."]
    if n_late := np.count_nonzero(minima.n_evals > batches.n_evals / 2):
        sentences.append(
            f"New minima were still turning up ({n_late:,} in the second half of the run), "
            "so a longer run may find more."
        )
    else:
        sentences.append("The second half of the run found no new one.")
    if batches.lowest_cost < minima.point.cost[0] - _CLEARLY_LOWER * minima.rounding[0]:
        sentences.append(f"A cost of {batches.lowest_cost:.6g} was seen, at no confirmed minimum.")
    if n_flat := np.count_nonzero(minima.is_flat):
        sentences.append(f"Entries that stand for a flat region: {n_flat:,}.")
    return " ".join(sentences)
