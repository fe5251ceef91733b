"""Cpufit, the CPU version of Gpufit (Przybylski et al., 2017), from its built library."""

import ctypes
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from jaxpso._placement.tiling import n_cores

GAUSS_1D, GAUSS_2D, GAUSS_2D_ELLIPTIC = 0, 1, 2
LEAST_SQUARES, POISSON = 0, 1
_TOLERANCE, _MOST_ITERATIONS = 1e-4, 25  # the defaults of Gpufit's Python binding


def cpufit(
    library: Path, model: int, data: np.ndarray, guesses: np.ndarray, estimator: int = LEAST_SQUARES
) -> np.ndarray:
    """The fitted parameters. It uses one thread, so each core gets a share of the fits."""
    function = ctypes.CDLL(str(library.resolve())).cpufit

    def pointer(array: np.ndarray) -> Any:
        return array.ctypes.data_as(ctypes.c_void_p)

    def fit(data: np.ndarray, guesses: np.ndarray) -> np.ndarray:
        data, guesses = (np.ascontiguousarray(a, np.float32) for a in (data, guesses))
        found, is_free = np.empty_like(guesses), np.ones(guesses.shape[1], np.int32)
        states, costs, iterations = (np.empty(len(data), t) for t in (np.int32, "f4", np.int32))
        status = function(
            *map(ctypes.c_size_t, data.shape),
            pointer(data),
            None,  # weights
            model,
            pointer(guesses),
            ctypes.c_float(_TOLERANCE),
            _MOST_ITERATIONS,
            pointer(is_free),
            estimator,
            ctypes.c_size_t(0),  # no data of the model's own
            None,
            *map(pointer, (found, states, costs, iterations)),
        )
        if status:
            raise RuntimeError(f"Cpufit returned the status {status}.")
        return found

    shares = (np.array_split(array, n_cores()) for array in (data, guesses))
    with ThreadPoolExecutor(n_cores()) as pool:
        return np.concatenate(list(pool.map(fit, *shares)))
