"""Basin hopping (Wales and Doye, 1997), with one walker for each particle.

A walker descends by L-BFGS from a perturbation of its `home`, the minimum where it stands. With u
uniform in (0, 1), the new minimum becomes its home by the Metropolis rule

    cost(new) - cost(home) <= -T_i log(u)

The walkers' temperatures T_i form a geometric series around `temperature`. That and the length of a
perturbation, `kick`, are each tuned to a wanted frequency p of an event:

    value *= exp(rate * Σ (happened - p))

A hop is of one of four kinds. Most perturb every coordinate by about `kick`. A sparse hop moves a
few adjacent coordinates far, a social hop takes most coordinates from the record, and a restart
goes to a random point.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._inputs import checks
from jaxpso._jax.trees import static
from jaxpso._numerics import lbfgs
from jaxpso._numerics.draws import Stream
from jaxpso._numerics.lbfgs import LbfgsState
from jaxpso._swarm.methods.method import Method, Task, check_options, options, replace
from jaxpso._swarm.methods.operators import boundaries
from jaxpso._swarm.methods.swarm import Context, Start, Swarm

# These are the default sizes. A small budget lowers them, so that every walker can finish a descent
# and the run has at least `_LEAST_ITERATIONS` iterations.
_MOST_WALKERS = 16
_MOST_STEPS = 20
_LEAST_ITERATIONS = 50
_BUDGET_FOR_A_DESCENT = 7  # A descent takes about this many evaluations for each dimension.

# A descent ends once a step gains less than this share of its gap to the record.
_LEAST_GAIN = 2e-3

# `kick` is a fraction of the box. It starts at the first value, and is tuned between the others.
_FIRST_KICK = 0.1
_LEAST_KICK = 1e-4
_MOST_KICK = 0.5
_SHARE_RETURNING = 0.3  # `kick` is tuned so that this share of hops ends in the same minimum.
_RETURN_RADIUS = 0.35  # A hop has returned if it ends within this share of its length from home.

_SHARE_UPHILL = 0.2  # The temperature is tuned so that this share of worse minima is accepted.
_FIRST_LOSS_IN_TEMPERATURES = 4  # It starts at the first uphill loss, divided by this.
# The logarithms of T_i / temperature span this range. Cold walkers refine, and hot ones explore.
_LOG_COLDEST = -1.5
_LOG_HOTTEST = 0.7

# These limit the rate of tuning, for each walker and for all of them together. A higher rate adapts
# sooner, and fluctuates more.
_MOST_RATE = 0.1
_MOST_TOTAL_RATE = 2

# These are shares of the hops.
_SHARE_SPARSE = 0.3
_SHARE_SOCIAL = 0.1
_SHARE_RESTARTING = 0.02

_MOST_SPARSE_COORDINATES = 3  # A sparse hop moves up to this many, such as those of one atom.
_SPARSE_KICKS = 3  # Those few coordinates move this many times as far as a perturbation would.
_LEAST_SHARE_FROM_RECORD = 0.5  # A social hop copies at least this share of the record on average.

# Few walkers have seen too little of the box to stay near their homes, or to wait for a laggard.
_FEW = 4
_LEAST_GAIN_OF_FEW = 0.03
_SHARE_RESTARTING_OF_FEW = 0.7


class _Walkers(NamedTuple):
    """The memory of `Memetic`.

    Attributes:
        descent: The state of each walker's L-BFGS.
        home: The minimum that each walker hops from.
        home_cost: The cost there, which is infinite until its first descent has ended.
        kicked: The length of each walker's last hop, or 0 unless that was a plain perturbation.
        kick: The size of a perturbation, as a fraction of the box. All walkers share it.
        temperature: The shared temperature, which is 0 until a descent has ended uphill.
    """

    descent: LbfgsState
    home: Array
    home_cost: Array
    kicked: Array
    kick: Array
    temperature: Array


@options
class Memetic(Method):
    """Basin hopping (Wales and Doye, 1997) by a swarm, for rugged costs that JAX can differentiate.

    Each particle goes down to a local minimum by L-BFGS inside the box, stays there if that is
    better than its last or not much worse, and hops on: a little in all coordinates, far in a few,
    or towards the swarm's best. The length of a hop and the temperature tune themselves.

    A value with its gradient counts as one evaluation. It takes no constraints besides the box,
    since a descent would leave them, and cannot be driven by `tell`.

    Attributes:
        n_particles: The size of the swarm. None is 16, or fewer if `max_evals` would then not
            let each reach a minimum.
        n_steps: Gradient steps for each particle in one iteration. A descent may span several.
            None is 20, or fewer for a short `max_evals`.

    Examples:
        >>> energy, method = jaxpso.functions.lennard_jones, jaxpso.Memetic()
        >>> result = jaxpso.minimize(energy, [(-2, 2)] * 39, method=method, target=-44.32)
        >>> round(float(result.fun), 1)
        -44.3
    """

    n_particles: int | None = static(default=None)
    n_steps: int | None = static(default=None)

    needs_gradient = True
    n_turns = property(lambda self: self.n_steps)

    def __post_init__(self) -> None:
        given = [name for name in ("n_particles", "n_steps") if getattr(self, name) is not None]
        check_options(self, checks.count, *given)

    def sized(self, task: Task) -> "Memetic":
        if task.inequalities or task.equalities:
            raise ValueError(
                "Memetic takes no constraints, since its descents would leave them. "
                "Use the default method, jaxpso.Auto(), with polish=True."
            )
        max_evals = task.max_evals or checks.MAX_COUNT
        n_descents = max_evals // (_BUDGET_FOR_A_DESCENT * task.n_dims)
        n_particles = self.n_particles or task.n_particles or min(max(n_descents, 1), _MOST_WALKERS)
        affordable_steps = max_evals // (_LEAST_ITERATIONS * n_particles)
        n_steps = self.n_steps or min(max(affordable_steps, 1), _MOST_STEPS)
        return replace(self, n_particles=n_particles, n_steps=n_steps)

    def start(self, box: Box, stream: Stream) -> Start:
        start = super().start(box, stream)
        x = start.position
        zero = jnp.zeros((), box.dtype)
        unknown = jnp.full_like(x[0], jnp.inf)
        return start._replace(
            memory=_Walkers(
                descent=lbfgs.begin(x),
                home=x,
                home_cost=unknown,
                kicked=jnp.zeros_like(unknown),
                kick=zero + _FIRST_KICK,
                temperature=zero,
            )
        )

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        box = context.box
        walkers = swarm.memory
        gradient = context.evaluation.gradient
        assert gradient is not None
        descent = lbfgs.update(walkers.descent, swarm.position, swarm.score.cost, gradient, box)
        gap = descent.cost - context.record.score.cost.astype(box.dtype)
        least_gain = _LEAST_GAIN_OF_FEW if len(gap) <= _FEW else _LEAST_GAIN
        ended = descent.is_stuck() | (descent.gain < least_gain * gap)

        walkers = self._accepted(walkers._replace(descent=descent), ended, context)
        landing, kicked = self._hops(walkers, context)
        position = jnp.where(ended[None], landing, descent.trial(box))
        walkers = walkers._replace(
            descent=descent.restarted(ended), kicked=jnp.where(ended, kicked, walkers.kicked)
        )
        return swarm._replace(position=position, velocity=position - swarm.position, memory=walkers)

    def _accepted(self, walkers: _Walkers, ended: Array, context: Context) -> _Walkers:
        """Accepts or rejects the minima of the descents that have `ended`.

        It also tunes the kick and the temperature by their outcomes.
        """
        box = context.box
        descent = walkers.descent
        n = len(ended)
        loss = descent.cost - walkers.home_cost
        way_home = box.shortest(walkers.home - descent.position)
        returned = _length(box.in_units(way_home)) < _RETURN_RADIUS * walkers.kicked
        uphill = ended & ~returned & (loss > 0) & (loss < jnp.inf)
        largest_loss = jnp.where(uphill, loss, 0).max()
        temperature = jnp.where(
            walkers.temperature > 0, walkers.temperature, largest_loss / _FIRST_LOSS_IN_TEMPERATURES
        )
        temperature_factors = jnp.exp(jnp.linspace(_LOG_COLDEST, _LOG_HOTTEST, n, dtype=box.dtype))
        u = context.stream.fold(0).uniform((n,), box.dtype)
        accepts = ended & (loss <= -temperature * temperature_factors * jnp.log(u))

        def tuned(value: Array, is_counted: Array, happened: Array, share: float) -> Array:
            """Raises `value` if over `share` of the counted events happened, or else lowers it."""
            error = jnp.where(is_counted, happened.astype(box.dtype) - share, 0).sum()
            return value * jnp.exp(error * min(_MOST_RATE, _MOST_TOTAL_RATE / n))

        kick = tuned(walkers.kick, ended & (walkers.kicked > 0), returned, _SHARE_RETURNING)
        return walkers._replace(
            home=jnp.where(accepts[None], descent.position, walkers.home),
            home_cost=jnp.where(accepts, descent.cost, walkers.home_cost),
            kick=jnp.clip(kick, _LEAST_KICK, _MOST_KICK),
            temperature=tuned(temperature, uphill, ~accepts, 1 - _SHARE_UPHILL),
        )

    def _hops(self, walkers: _Walkers, context: Context) -> tuple[Array, Array]:
        """Returns where each walker would start its next descent, and its value of `kicked`."""
        box = context.box
        stream = context.stream
        home = walkers.home
        n = home.shape[1]
        u_kind, u_size, u_width, u_restart = stream.fold(1).uniform((4, 1, n), box.dtype)
        draw, u_copy = stream.uniform_pair(home.shape, box.dtype)
        perturbed = home + walkers.kick * jnp.exp(u_size - 0.5) * box.scale * (2 * draw - 1)

        # Related coordinates, like those of an atom, tend to be adjacent.
        first = stream.fold(2).integers((1, n), box.n_dims)
        offset = jnp.arange(box.n_dims, dtype=jnp.int32)[:, None] - first
        is_chosen = (offset >= 0) & (offset.astype(box.dtype) < _MOST_SPARSE_COORDINATES * u_width)
        near = home + _SPARSE_KICKS * walkers.kick * box.scale * (2 * draw - 1)
        sparse = jnp.where(is_chosen, jnp.where(u_size < 0.5, box.place(draw), near), home)
        social = jnp.where(
            u_copy < _LEAST_SHARE_FROM_RECORD + u_size, context.record.position[:, None], home
        )
        social += (perturbed - home) * jnp.where(is_chosen, _SPARSE_KICKS, u_size).astype(box.dtype)

        landing = jnp.where(u_kind > 1 - _SHARE_SOCIAL, social, perturbed)
        landing = jnp.where(u_kind < _SHARE_SPARSE, sparse, landing)
        landing = boundaries.mirror(landing, box.lower, box.upper)
        restarting = _SHARE_RESTARTING_OF_FEW if n <= _FEW else _SHARE_RESTARTING
        restarts = (u_restart < restarting) | (walkers.home_cost == jnp.inf)[None]
        landing = jnp.where(restarts, box.place(draw), landing)
        uses_kick = (u_kind >= _SHARE_SPARSE) & (u_kind <= 1 - _SHARE_SOCIAL) & ~restarts
        return box.wrap(landing), jnp.where(uses_kick[0], _length(box.in_units(landing - home)), 0)


def _length(vectors: Array) -> Array:
    return jnp.sqrt((vectors * vectors).sum(0))
