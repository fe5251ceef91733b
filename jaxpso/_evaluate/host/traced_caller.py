"""Calls a traced function from Python, so that its calls go through the log too."""

import itertools

import jax
import numpy as np

from jaxpso._evaluate.host.arguments import HostArguments
from jaxpso._evaluate.host.caller import Caller, Keep
from jaxpso._evaluate.host.on_host import HostFunction
from jaxpso._evaluate.objective import Objective
from jaxpso._evaluate.returns import Answer
from jaxpso._evaluate.traced.term import Term
from jaxpso._evaluate.traced.trace import Trace
from jaxpso._inputs.each import of_problems
from jaxpso._jax import memo
from jaxpso._jax.settings import Settings
from jaxpso._jax.trees import EitherArray
from jaxpso._numerics.draws import Stream


class TracedCaller(Caller):
    """A `Caller` that runs a `Trace` as a compiled function of many points.

    `Functions.called_from_python` makes one where an option needs every function to be called from
    Python. `key_words` is the run's random key.
    """

    def __init__(self, trace: Trace, settings: Settings, key_words: EitherArray) -> None:
        function = HostFunction(trace.fun, vectorized=True, noisy=trace.wants_key)
        super().__init__(function, trace.role, trace.layout, settings)
        self.trace = trace
        self.key_words = key_words
        self.n_unnumbered = 0  # So many points have been evaluated outside the search.

    def open(self, args: HostArguments) -> None:
        """Does nothing, since the trace holds its arguments."""

    def evaluate(
        self,
        rows: np.ndarray,
        problems: np.ndarray,
        keep: Keep,
        deadline: float = np.inf,
        numbers: np.ndarray | None = None,
    ) -> None:
        """Evaluates `rows` with one compiled call for each run of equal `problems`.

        The key of a stochastic function follows from the run's key and the number of the point. So
        every draw is new, and a resumed run makes the draws of an unbroken one. The `deadline` is
        ignored.
        """
        if numbers is None:  # These count down from -1, since the log's numbers count up from 0.
            numbers = -1 - np.arange(self.n_unnumbered, self.n_unnumbered + len(rows))
            self.n_unnumbered += len(rows)
        ends = [0, *(np.flatnonzero(np.diff(problems)) + 1), len(rows)]
        for first, stop in itertools.pairwise(ends):
            term = of_problems(self.trace.values, problems[first])
            inputs = term, rows[first:stop], self.key_words, numbers[first:stop].astype(np.uint32)
            answer = jax.device_get(Objective(term).run(_answer, *inputs))
            auxes = [
                self.trace.aux([a[i] for a in answer.aux])
                for i in range(stop - first)
                if self.role.has_aux
            ]
            keep(slice(first, stop), answer._replace(aux=auxes or None))


@memo.jit
def _answer(term: Term, rows: jax.Array, key_words: jax.Array, numbers: jax.Array) -> Answer:
    """Evaluates `term` at `rows`, each with the key that belongs to its number."""

    def at_row(row: jax.Array, number: jax.Array) -> Answer:
        return term.at(row, Stream.from_words(key_words).fold(number).keys(1)[0])

    return jax.vmap(at_row)(rows, numbers)
