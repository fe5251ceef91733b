"""Fits NIST's 27 nonlinear regression data sets (StRD), and compares with the certified values."""

import argparse
import ast
import operator
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso
from benchmarks.report import hardware, print_table

BUDGET = 200_000
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_KNOWN = {"exp": jnp.exp, "log": jnp.log, "sin": jnp.sin, "cos": jnp.cos, "arctan": jnp.arctan}


class DataSet(NamedTuple):
    residual: ast.expr
    columns: dict[str, np.ndarray]
    lower: np.ndarray
    upper: np.ndarray
    certified: float
    deviations: np.ndarray  # of the parameters, as certified
    values: np.ndarray

    @staticmethod
    def read(text: str) -> "DataSet":
        """The box is the smallest that holds 0, and ten times the starts and the answer."""
        model = re.search(r"^\s*(y|log\[y\])\s*=(.*?)\+\s*e\s*$", text, re.M | re.S)
        certified = re.search(r"Residual Sum of Squares:\s*(\S+)", text)
        if not (model and certified):
            raise ValueError("it has no model, or no certified sum of squares")
        formula = " ".join(f"{model[1]} - ({model[2]})".split()).replace("[", "(").replace("]", ")")
        table = np.array(re.findall(r"^\s*b\d+\s*=" + r"\s*(\S+)" * 4, text, re.M), float)
        known = 10 * table[:, :3]
        names, *rows = text.rsplit("Data:", 1)[1].strip().splitlines()
        return DataSet(
            ast.parse(formula, mode="eval").body,
            dict(zip(names.split(), np.loadtxt(rows).T, strict=True)),
            known.min(1, initial=0),
            known.max(1, initial=0),
            float(certified[1]),
            table[:, 3],
            table[:, 2],
        )

    def residuals(self, b: jax.Array) -> jax.Array:
        names = {"pi": np.pi, **self.columns, **{f"b{i + 1}": b[i] for i in range(len(b))}}
        return _value(self.residual, names)

    def sum_of_squares(self, b: jax.Array) -> jax.Array:
        return jnp.sum(self.residuals(b) ** 2)

    @property
    def threshold(self) -> float:
        """A fit this good counts as solved."""
        return self.certified * (1 + 1e-4) + 1e-20


def _value(node: ast.expr, names: dict[str, Any]) -> Any:
    """Evaluates a formula of arithmetic alone, so that a data file cannot run code."""
    match node:
        case ast.Constant(value):
            return value
        case ast.Name(name):
            return names[name]
        case ast.UnaryOp(ast.USub(), operand):
            return -_value(operand, names)
        case ast.BinOp(left, op, right):
            return _OPERATORS[type(op)](_value(left, names), _value(right, names))
        case ast.Call(ast.Name(name), [argument]):
            return _KNOWN[name](_value(argument, names))
    raise ValueError(f"The model holds more than arithmetic: {ast.unparse(node)}")


def fit(data: DataSet, n_swarms: int, stop_early: bool, **options: Any) -> jaxpso.Result:
    options = {"max_evals": BUDGET, "target": data.threshold if stop_early else None, **options}
    return jaxpso.minimize(
        data.sum_of_squares, data.lower, data.upper, n_swarms=n_swarms, **options
    )


def global_fits(data_sets: dict[str, DataSet], n_keys: int) -> None:
    """`least_squares`, from the box alone and with no options."""
    counts = np.zeros(2)

    def rows() -> Iterator[list[Any]]:
        for name, data in data_sets.items():
            fits = [
                jaxpso.least_squares(data.residuals, data.lower, data.upper, key=key)
                for key in range(n_keys)
            ]
            solved = np.array([fit.fun <= data.threshold for fit in fits])
            # Terms of a model may change places, so the errors are compared in order of size.
            errors = np.abs(
                [np.sort(fit.stderr) / np.sort(data.deviations) - 1 for fit in fits]
            ).max(1)
            counts[:] += solved.mean(), (solved & (errors <= 0.01)).mean()
            median = int(np.median([fit.nfev for fit in fits]))
            yield [
                name,
                f"{solved.sum()} of {n_keys}",
                float(errors[solved].max(initial=0)),
                f"{median:,}",
            ]

    print_table([f"{'data set':9}", "solved  ", "worst error of stderr", "evaluations"], rows())
    print(f"\nOf {len(data_sets)}, it solves {counts[0]:.1f}; {counts[1]:.1f} with stderr to 1%.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds NIST's .dat files")
    parser.add_argument("--swarms", type=int, default=1)
    parser.add_argument("--evals", type=float, default=BUDGET, help="for each swarm")
    parser.add_argument("--method", choices=["Auto", "PSO", "EigenPSO"], default="Auto")
    parser.add_argument("--key", type=int, default=0)
    parser.add_argument("--stop-early", action="store_true", help="end a swarm once it is solved")
    parser.add_argument(
        "--least-squares", type=int, metavar="KEYS", help="use that, with so many keys"
    )
    args = parser.parse_args()
    data_sets = {}
    for path in sorted(args.folder.glob("*.dat")):
        try:
            data_sets[path.stem] = DataSet.read(path.read_text())
        except (ValueError, SyntaxError) as error:
            parser.error(f"{path} is no StRD file: {error}")
    if not data_sets:
        parser.error(f"{args.folder} holds no .dat files")
    jax.config.update("jax_enable_x64", True)
    if args.least_squares:
        print(hardware())
        return global_fits(data_sets, args.least_squares)
    solved = []

    def rows() -> Iterator[list[Any]]:
        for name, data in data_sets.items():
            method = getattr(jaxpso, args.method)()
            options = {"method": method, "key": args.key, "max_evals": args.evals}
            result = fit(data, args.swarms, args.stop_early, **options)
            solved.append(int((result.swarms.fun <= data.threshold).sum()))
            yield [name, f"{result.fun:.10e}", f"{data.certified:.10e}", solved[-1]]

    print(hardware())
    print_table([f"{'data set':9}", f"{'found':16}", f"{'certified':16}", "swarms solved"], rows())
    print(f"\nSolved {np.count_nonzero(solved)} of {len(solved)}.")
    if args.swarms > 1:
        print(f"One swarm solves {sum(solved) / args.swarms:.1f} on average.")


if __name__ == "__main__":
    main()
