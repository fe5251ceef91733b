"""Particle swarm optimization in JAX: thousands of restarts in one call."""

from jaxpso import extend, functions, plot
from jaxpso._api.ask_tell import State, ask, init, step, tell
from jaxpso._api.minimize import maximize, minimize
from jaxpso._api.optima import Optimum
from jaxpso._api.pareto import pareto
from jaxpso._api.result import Front, History, Result, Swarms
from jaxpso._methods.auto import Auto
from jaxpso._methods.clpso import CLPSO
from jaxpso._methods.cso import CSO
from jaxpso._methods.differential import Differential
from jaxpso._methods.eigen import EigenPSO
from jaxpso._methods.fips import FIPS
from jaxpso._methods.memetic import Memetic
from jaxpso._methods.method import Method
from jaxpso._methods.pso import PSO
from jaxpso._methods.restarting import Restarting
from jaxpso._methods.spso2011 import SPSO2011
from jaxpso._objective.on_host import on_host
from jaxpso._objective.traced import stochastic
from jaxpso._parts.stopping import Status
from jaxpso._plugins.optax_plugin import as_optax
from jaxpso._plugins.scipy_plugin import scipy_method
from jaxpso._space.spaces import Choice, Integer, Permutation, Real

__version__ = "1.1.0"

__all__ = [
    "CLPSO",
    "CSO",
    "FIPS",
    "PSO",
    "SPSO2011",
    "Auto",
    "Choice",
    "Differential",
    "EigenPSO",
    "Front",
    "History",
    "Integer",
    "Memetic",
    "Method",
    "Optimum",
    "Permutation",
    "Real",
    "Restarting",
    "Result",
    "State",
    "Status",
    "Swarms",
    "as_optax",
    "ask",
    "extend",
    "functions",
    "init",
    "maximize",
    "minimize",
    "on_host",
    "pareto",
    "plot",
    "scipy_method",
    "step",
    "stochastic",
    "tell",
]
