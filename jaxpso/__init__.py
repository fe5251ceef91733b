"""Particle swarm optimization in JAX: thousands of restarts in one call."""

from jaxpso import functions, plot
from jaxpso._core.state import State, ask, init, step, tell
from jaxpso._front.minimize import maximize, minimize
from jaxpso._front.optax_plugin import as_optax
from jaxpso._front.optima import Optimum
from jaxpso._front.result import History, Result, Swarms
from jaxpso._front.scipy_plugin import scipy_method
from jaxpso._methods.auto import Auto
from jaxpso._methods.clpso import CLPSO
from jaxpso._methods.eigen import EigenPSO
from jaxpso._methods.fips import FIPS
from jaxpso._methods.method import Method
from jaxpso._methods.pso import PSO
from jaxpso._methods.restarting import Restarting
from jaxpso._methods.spso2011 import SPSO2011
from jaxpso._parts.stopping import Status
from jaxpso._problem.hosted import on_host
from jaxpso._problem.traced import stochastic

__version__ = "1.0.0"

__all__ = [
    "CLPSO",
    "FIPS",
    "PSO",
    "SPSO2011",
    "Auto",
    "EigenPSO",
    "History",
    "Method",
    "Optimum",
    "Restarting",
    "Result",
    "State",
    "Status",
    "Swarms",
    "as_optax",
    "ask",
    "functions",
    "init",
    "maximize",
    "minimize",
    "on_host",
    "plot",
    "scipy_method",
    "step",
    "stochastic",
    "tell",
]
