"""Calls a model outside the fit: to draw it, or to see how it treats gaps."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._curves.residuals import Data, residuals_of
from jaxpso._evaluate.functions import Functions, with_role
from jaxpso._evaluate.returns import Role
from jaxpso._jax.settings import Settings
from jaxpso._numerics.draws import key_words
from jaxpso._space.layout import Layout


class CurveModel(NamedTuple):
    """The user's model with its further arguments, as `drawing.py` and `gaps.py` call it."""

    f: Callable[..., Any]
    args: tuple[object, ...]
    has_aux: bool
    is_complex: bool

    def values(self, x: object, shape: tuple[int, ...], rows: np.ndarray) -> np.ndarray:
        """Returns the values (rows, points) of one curve, for `rows` of parameters.

        The model runs as it does in a float64 fit, workers included. A failed call gives NaN.
        """
        size = math.prod(shape)
        # Against data of zeros, the residuals are the values of the model.
        zeros = np.zeros(size, complex if self.is_complex else float)
        role = Role("fun", squares=True, has_aux=self.has_aux)
        given = with_role(residuals_of(self.f, shape, "linear", self.has_aux), role)
        args = Data(x, zeros, None, None), *self.args
        users = Settings.current()
        with users.for_search(x64=True).applied(), jax.core.eval_context():
            layout = Layout.of(rows[0])
            functions = Functions(given, layout, None, args, users).called_from_python(key_words(0))
            with functions.running():
                answers = functions.cost.answers(rows)
        failed = np.full(size * (1 + self.is_complex), np.nan)
        values = np.array([failed if answer is None else answer.residuals for answer in answers])
        return values[:, :size] + 1j * values[:, size:] if self.is_complex else values
