"""Basin hopping (Wales and Doye, 1997), with one walker for each particle.

A walker descends by L-BFGS from a perturbation of its `home`, the minimum where it stands. With u
uniform in (0, 1), the new minimum becomes its home by the Metropolis rule

    cost(new) - cost(home) <= -T_i log(u)

The walkers' temperatures T_i form a geometric ladder around `temperature`. That and the length of a
perturbation, `kick`, are each tuned to a wanted frequency p of an event:

    value *= exp(rate * Σ (happened - p))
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

_FIRST_KICK = 0.1  # as a fraction of the box
_SHARE_RETURNING = 0.3  # the wanted share of hops that end in the same minimum; it tunes `kick`
_SHARE_UPHILL = 0.2  # the wanted share of worse minima that are accepted
_SHARE_SPARSE = 0.3  # of hops
_SHARE_SOCIAL = 0.1  # of hops
_LEAST_GAIN = 2e-3  # a descent ends once a step gains less than this share of its gap to the record
_SHARE_RESTARTING = 0.02  # of hops
_DESCENT_NEEDS = 7  # evaluations for each dimension

# Few walkers have seen too little of the box to stay near their homes, or to wait for a laggard.
_FEW = 4
_LEAST_GAIN_OF_FEW = 0.03
_SHARE_RESTARTING_OF_FEW = 0.7


class _Walkers(NamedTuple):
    descent: LbfgsState
    home: Array  # the minimum that each particle hops from
    home_cost: Array
    kicked: Array  # the length of its last hop, or 0 if that was not drawn from `kick`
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
        n_descents = max_evals // (_DESCENT_NEEDS * task.n_dims)
        n_particles = self.n_particles or task.n_particles or min(max(n_descents, 1), 16)
        n_steps = self.n_steps or min(max(max_evals // (50 * n_particles), 1), 20)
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
        """Accepts or rejects the minima of the descents that have `ended`, and tunes."""
        box = context.box
        descent = walkers.descent
        n = len(ended)
        loss = descent.cost - walkers.home_cost
        way_home = box.shortest(walkers.home - descent.position)
        returned = _length(box.in_units(way_home)) < 0.35 * walkers.kicked
        uphill = ended & ~returned & (loss > 0) & (loss < jnp.inf)
        first = jnp.where(uphill, loss, 0).max()
        temperature = jnp.where(walkers.temperature > 0, walkers.temperature, first / 4)
        # Cold walkers refine, and hot ones explore.
        ladder = jnp.exp(jnp.linspace(-1.5, 0.7, n, dtype=box.dtype))
        u = context.stream.fold(0).uniform((n,), box.dtype)
        accepts = ended & (loss <= -temperature * ladder * jnp.log(u))

        def tuned(value: Array, counts: Array, happened: Array, share: float) -> Array:
            error = jnp.where(counts, happened.astype(box.dtype) - share, 0).sum()
            return value * jnp.exp(error * min(0.1, 2 / n))

        kick = tuned(walkers.kick, ended & (walkers.kicked > 0), returned, _SHARE_RETURNING)
        return walkers._replace(
            home=jnp.where(accepts[None], descent.position, walkers.home),
            home_cost=jnp.where(accepts, descent.cost, walkers.home_cost),
            kick=jnp.clip(kick, 1e-4, 0.5),
            temperature=tuned(temperature, uphill, ~accepts, 1 - _SHARE_UPHILL),
        )

    def _hops(self, walkers: _Walkers, context: Context) -> tuple[Array, Array]:
        """Where each walker would start its next descent, and its value of `kicked`."""
        box = context.box
        stream = context.stream
        home = walkers.home
        n = home.shape[1]
        kind, size, width, u_restart = stream.fold(1).uniform((4, 1, n), box.dtype)
        draw, share = stream.uniform_pair(home.shape, box.dtype)
        perturbed = home + walkers.kick * jnp.exp(size - 0.5) * box.scale * (2 * draw - 1)

        # Related coordinates, like those of an atom, tend to be adjacent.
        first = stream.fold(2).integers((1, n), box.n_dims)
        offset = jnp.arange(box.n_dims, dtype=jnp.int32)[:, None] - first
        is_chosen = (offset >= 0) & (offset.astype(box.dtype) < 3 * width)
        near = home + 3 * walkers.kick * box.scale * (2 * draw - 1)
        sparse = jnp.where(is_chosen, jnp.where(size < 0.5, box.place(draw), near), home)
        social = jnp.where(share < 0.5 + size, context.record.position[:, None], home)
        social += (perturbed - home) * jnp.where(is_chosen, 3, size).astype(box.dtype)

        landing = jnp.where(kind > 1 - _SHARE_SOCIAL, social, perturbed)
        landing = jnp.where(kind < _SHARE_SPARSE, sparse, landing)
        landing = boundaries.mirror(landing, box.lower, box.upper)
        restarting = _SHARE_RESTARTING_OF_FEW if n <= _FEW else _SHARE_RESTARTING
        restarts = (u_restart < restarting) | (walkers.home_cost == jnp.inf)[None]
        landing = jnp.where(restarts, box.place(draw), landing)
        uses_kick = (kind >= _SHARE_SPARSE) & (kind <= 1 - _SHARE_SOCIAL) & ~restarts
        return box.wrap(landing), jnp.where(uses_kick[0], _length(box.in_units(landing - home)), 0)


def _length(vectors: Array) -> Array:
    return jnp.sqrt((vectors * vectors).sum(0))
