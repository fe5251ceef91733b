"""`CurveFit`, which `curve_fit` returns, and the faults that its data can have."""

import enum
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from jaxpso._jax.trees import is_traced, static, struct
from jaxpso._result import fit_report, table
from jaxpso._result.result import Result

if TYPE_CHECKING:
    import pandas


class Fault(enum.IntEnum):
    """Why the data of a curve cannot be fitted. `FAULTS` has the message for each.

    It is a number, so that one curve of a batch can fail alone, even inside `jit`.
    """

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
    """The result of `curve_fit`: a `Result` that unpacks as `popt, pcov`, and prints as a report.

    It has every attribute of `Result`. With `each`, each has the axes of the curves in front.
    Unpacking a single fit that has failed raises `RuntimeError`, as SciPy does.

    Attributes:
        x: The parameters as a vector, in the order in which the model takes them.
        stderr: The standard error of each parameter. It is infinite for one that the data do not
            determine, and NaN for one that is fixed or on a bound.
        covariance: The covariance matrix of the parameters.
        fun: The chi-square, or the deviance for counts.
        n_points: How many points were fitted. Gaps do not count, and a complex value counts twice.
        reduced_chi_square: `fun`, divided by the number of points less that of the free parameters.
            It is NaN unless there are more points than free parameters.

    Examples:
        >>> fit = jaxpso.curve_fit(lambda x, a, b: a * x + b, [0, 1, 2, 3], [1.1, 2.9, 4.9, 7.1])
        >>> popt, pcov = fit
        >>> popt.round(2).tolist(), pcov.shape
        ([2.0, 1.0], (2, 2))
        >>> int(fit.n_points), round(float(fit.reduced_chi_square), 2)
        (4, 0.02)
    """

    n_points: Any = None
    reduced_chi_square: Any = None
    _fault: Array | None = None  # It holds the number of a `Fault` for each curve.
    _is_on_bound: Array | None = None  # It is shaped like x, and false for a fixed parameter.
    _names: tuple[str, ...] = static(default=())  # These are the names of the parameters.
    _has_aux: bool = static(default=False)

    def __iter__(self) -> Iterator[Array]:
        """Gives `popt, pcov = fit`. That drops `success`, so a failed fit raises, as in SciPy."""
        is_lone = not is_traced(self.success) and not np.ndim(self.success)
        if is_lone and not self.success:
            raise RuntimeError(f"Optimal parameters not found: {self.message}")
        assert self.covariance is not None
        return iter((self.x, self.covariance))

    def __getitem__(self, index: int | slice) -> Any:
        if not isinstance(index, int | slice):
            raise TypeError(f"A fit is the pair (x, covariance), so it has no item {index!r}.")
        return tuple(self)[index]

    @property
    def message(self) -> Any:
        """Says why the fit ended, or what is wrong with its data. A batch has an array of texts."""
        words = super().message
        if is_traced(self._fault, self.status):
            return words
        faults = np.asarray(self._fault)
        texts = np.array([FAULTS.get(fault) for fault in Fault], object)
        words = np.where(faults == Fault.NONE, np.asarray(words, object), texts[faults])
        return words if words.ndim else words.item()

    def to_pandas(self) -> "pandas.DataFrame":
        """Returns a data frame with a row for each curve.

        Its columns are the parameters, their errors as "NAME_stderr", and then "fun",
        "reduced_chi_square", "n_points" and "success".
        """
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
