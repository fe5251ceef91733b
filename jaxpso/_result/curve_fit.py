"""What `curve_fit` returns."""

import enum
from collections.abc import Iterator
from typing import Any

import numpy as np
from jax import Array

from jaxpso._jax.trees import is_traced, static, struct
from jaxpso._result import fit_report, table
from jaxpso._result.result import Result


class Fault(enum.IntEnum):
    """Why the data of a curve cannot be fitted."""

    NONE = 0
    INFINITE = 1
    SIGMA = 2
    NEGATIVE_COUNTS = 3
    TOO_FEW_POINTS = 4
    GAP = 5
    UNDERFLOW = 6
    FILLING = 7


FAULTS = {
    Fault.INFINITE: "ydata has an infinite value. To leave a point out, make it NaN.",
    Fault.SIGMA: (
        "sigma must be positive, and a matrix positive definite. To leave a point out, make its "
        'sigma NaN. For counts, write loss="poisson".'
    ),
    Fault.NEGATIVE_COUNTS: (
        'loss="poisson" needs counts, but ydata has a negative value. Put a background into the '
        "model rather than subtracting it."
    ),
    Fault.TOO_FEW_POINTS: "The data has fewer points than the model has parameters.",
    Fault.GAP: 'The data contains NaN, and nan_policy is "raise".',
    Fault.UNDERFLOW: (
        "A count lies where the model underflows to zero, which kept the fit from its minimum. "
        "Give the model a background."
    ),
    Fault.FILLING: (
        "Some points are to be dropped, and f reads its points together, so it would see what "
        "fills them. Give xdata a value at every point, or call curve_fit outside jit."
    ),
}


@struct
class CurveFit(Result):
    """A `Result` whose `x` is the vector of the parameters. `curve_fit` describes it."""

    n_points: Any = None
    reduced_chi_square: Any = None
    _fault: Any = None
    _is_on_bound: Any = None  # shaped like x; a fixed parameter is not
    _names: tuple[str, ...] = static(default=())
    _has_aux: bool = static(default=False)

    def __iter__(self) -> Iterator[Array]:
        """`popt, pcov = fit`. That drops `success`, so a failed fit raises, as in SciPy."""
        is_lone = not is_traced(self.success) and not np.ndim(self.success)
        if is_lone and not self.success:
            raise RuntimeError(f"Optimal parameters not found: {self.message}")
        assert self.covariance is not None
        return iter((self.x, self.covariance))

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, int | slice):
            raise TypeError(f"A fit is the pair (x, covariance), so it has no item {index!r}.")
        return tuple(self)[index]

    @property
    def message(self) -> Any:
        """The status in words, or the fault of the data. For a batch, an array of them."""
        words = super().message
        if is_traced(self._fault, self.status):
            return words
        faults = np.asarray(self._fault)
        texts = np.array([FAULTS.get(fault) for fault in Fault], object)
        words = np.where(faults == Fault.NONE, np.asarray(words, object), texts[faults])
        return words if words.ndim else words.item()

    def to_pandas(self) -> Any:
        """A row for each curve: the parameters, their errors as NAME_stderr, and how it fits."""
        x, stderr = (np.reshape(a, (-1, len(self._names))).T for a in (self.x, self.stderr))
        columns = dict(zip(self._names, x, strict=True))
        columns |= {f"{name}_stderr": row for name, row in zip(self._names, stderr, strict=True)}
        for field in ("fun", "reduced_chi_square", "n_points", "success"):
            columns[f"fit_{field}" if field in columns else field] = np.ravel(getattr(self, field))
        return table.frame({name: np.asarray(a) for name, a in columns.items()}, self._problem_axes)

    def __repr__(self) -> str:
        if not isinstance(self.status, np.ndarray | np.generic | Array) or is_traced(self):
            return f"CurveFit(parameters={self._names})"
        return fit_report.of_batch(self) if np.ndim(self.fun) else fit_report.of_one(self)
