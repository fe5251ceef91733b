"""Particle swarm optimization in JAX: thousands of restarts in one call."""

from jaxpso import extend, functions, plot
from jaxpso._api.as_optax import OptaxState, as_optax
from jaxpso._api.ask_tell import State, ask, init, step, tell
from jaxpso._api.curve_fit import curve_fit
from jaxpso._api.each import each
from jaxpso._api.minima import minima
from jaxpso._api.minimize import least_squares, maximize, minimize
from jaxpso._api.pareto import pareto
from jaxpso._api.scipy_method import scipy_method
from jaxpso._evaluate.host.on_host import on_host
from jaxpso._evaluate.returns import Outcome
from jaxpso._evaluate.stochastic import stochastic
from jaxpso._fit.levenberg_marquardt import LevenbergMarquardt
from jaxpso._flat.stopping import Status
from jaxpso._result.curve_fit import CurveFit
from jaxpso._result.evaluations import Evaluations
from jaxpso._result.minima import Minima
from jaxpso._result.optima import Optimum
from jaxpso._result.result import Front, History, Result, Swarms
from jaxpso._space.spaces import Choice, Integer, Permutation, Real, Subset
from jaxpso._surrogate.method import Surrogate
from jaxpso._swarm.methods.default.auto import Auto
from jaxpso._swarm.methods.evosax import from_evosax
from jaxpso._swarm.methods.method import Method
from jaxpso._swarm.methods.published.bare_bones import BareBones
from jaxpso._swarm.methods.published.binary_pso import BinaryPSO
from jaxpso._swarm.methods.published.clpso import CLPSO
from jaxpso._swarm.methods.published.cso import CSO
from jaxpso._swarm.methods.published.differential import Differential
from jaxpso._swarm.methods.published.eigen_pso import EigenPSO
from jaxpso._swarm.methods.published.fips import FIPS
from jaxpso._swarm.methods.published.memetic import Memetic
from jaxpso._swarm.methods.published.pso import PSO
from jaxpso._swarm.methods.published.qpso import QPSO
from jaxpso._swarm.methods.published.random_search import RandomSearch
from jaxpso._swarm.methods.published.restarting import Restarting
from jaxpso._swarm.methods.published.spso2011 import SPSO2011

__version__ = "2.1.0"

__all__ = [
    "CLPSO",
    "CSO",
    "FIPS",
    "PSO",
    "QPSO",
    "SPSO2011",
    "Auto",
    "BareBones",
    "BinaryPSO",
    "Choice",
    "CurveFit",
    "Differential",
    "EigenPSO",
    "Evaluations",
    "Front",
    "History",
    "Integer",
    "LevenbergMarquardt",
    "Memetic",
    "Method",
    "Minima",
    "OptaxState",
    "Optimum",
    "Outcome",
    "Permutation",
    "RandomSearch",
    "Real",
    "Restarting",
    "Result",
    "State",
    "Status",
    "Subset",
    "Surrogate",
    "Swarms",
    "as_optax",
    "ask",
    "curve_fit",
    "each",
    "extend",
    "from_evosax",
    "functions",
    "init",
    "least_squares",
    "maximize",
    "minima",
    "minimize",
    "on_host",
    "pareto",
    "plot",
    "scipy_method",
    "step",
    "stochastic",
    "tell",
]
