"""Translates or refuses the keywords of SciPy's `curve_fit` that `least_squares` lacks."""

from typing import Any

from jaxpso._inputs import checks

_STOPS = "a descent goes on until a step would gain no more than rounding"
_SCALES = "the scale of each parameter is taken from the Jacobian"
_DIFFERENCES = "derivatives come from JAX, or from differences whose step is chosen for you"
_SOLVES = "each step is solved by a dense QR factorization"
_ADVICE = {
    **dict.fromkeys(("ftol", "xtol", "gtol"), f"Leave it out: {_STOPS}. See tol and patience."),
    **dict.fromkeys(("x_scale", "diag", "factor"), f"Leave it out: {_SCALES}."),
    **dict.fromkeys(("diff_step", "epsfcn", "col_deriv", "Dfun"), f"Leave it out: {_DIFFERENCES}."),
    **dict.fromkeys(("tr_solver", "tr_options", "jac_sparsity"), f"Leave it out: {_SOLVES}."),
    "full_output": "Write fit = curve_fit(...), and read fit.nfev, fit.message and fit.success.",
    "verbose": "Write progress=True, or print the fit.",
    "workers": "Wrap the model in jaxpso.on_host(f, workers=...).",
    "x0": "Write p0.",
    "lower": "Write bounds=(lower, upper).",
    "upper": "Write bounds=(lower, upper).",
}


def translated(options: dict[str, Any]) -> dict[str, Any]:
    """Returns a copy of `options` without SciPy's own keywords.

    Some become keywords of `least_squares`, or `nan_policy`. Those that make no difference are
    dropped, and the others raise an error that says what to write instead.
    """
    options = dict(options)
    for name in options.keys() & _ADVICE.keys():
        if options[name] is None or (name in ("full_output", "verbose") and not options[name]):
            del options[name]
        else:
            raise TypeError(f"curve_fit has no option {name!r}. {_ADVICE[name]}")
    options.pop("jac", None)  # JAX's derivatives, or differences, lead to the same minimum.
    if isinstance(options.get("method"), str):
        checks.choice("method", options.pop("method"), ("lm", "trf", "dogbox"))
    for name in ("maxfev", "max_nfev"):
        if most := options.pop(name, None):
            options.setdefault("max_evals", checks.count(name, most))
    if options.pop("check_finite", None):
        options["nan_policy"] = "raise"
    return options
