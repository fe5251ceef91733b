"""Policy search on gymnax's tasks: the default, untuned, beside evosax's tuned strategies.

Every search gets the same number of episodes, and starts from the same small network. The peers
give all candidates of a generation one key, or each its own, whichever does better. That choice,
the step size and the learning rate are tuned for each task, on other keys than those of the table.
"""

import argparse
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gymnax
import jax
import jax.numpy as jnp
import numpy as np
import optax
from evosax.algorithms import PGPE, Open_ES, Sep_CMA_ES
from jax import Array

import jaxpso
from benchmarks.report import hardware, print_table

POPULATION = 64  # of the peers
N_TEST_EPISODES = 256
TUNING_KEYS = range(100, 102)
STEPS = 0.03, 0.1, 0.3, 1.0
RATES = 0.01, 0.03, 0.1, 0.3  # of Adam


class Task(NamedTuple):
    name: str
    hidden: tuple[int, ...]
    n_steps: int


TASKS = {
    "acrobot": Task("Acrobot-v1", (16,), 150),
    "pendulum": Task("Pendulum-v1", (16, 16), 200),
    "reacher": Task("Reacher-misc", (32, 32), 100),
}


class Policy:
    """A network of tanh units, as one flat vector, and its episodes."""

    def __init__(self, task: Task) -> None:
        self.n_steps = task.n_steps
        self.env, self.params = gymnax.make(task.name)
        self.actions = self.env.action_space(self.params)
        n_inputs = self.env.observation_space(self.params).shape[0]
        self.shapes = list(itertools.pairwise([n_inputs, *task.hidden, self.env.num_actions]))
        self.size = sum((rows + 1) * columns for rows, columns in self.shapes)

    def first_weights(self, key: Array) -> Array:
        return 0.1 * jax.random.normal(key, (self.size,))

    def total_reward(self, weights: Array, key: Array) -> Array:
        ends = np.cumsum([(rows + 1) * columns for rows, columns in self.shapes])
        parts = zip(jnp.split(weights, ends[:-1]), self.shapes, strict=True)
        layers = [part.reshape(rows + 1, columns) for part, (rows, columns) in parts]

        def act(signal: Array) -> Array:
            for layer in layers:
                output = (signal[:, None] * layer[:-1]).sum(0) + layer[-1]
                signal = jnp.tanh(output)
            return signal * self.actions.high if self.actions.shape else output.argmax()

        def step(carry: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], Array]:
            seen, state, is_over = carry
            # These tasks draw only their start, so every step may have the same key.
            seen, state, reward, *_ = self.env.step_env(key, state, act(seen), self.params)
            has_ended = is_over | self.env.is_terminated(state, self.params)
            return (seen, state, has_ended), jnp.where(is_over, 0, reward)

        start = *self.env.reset(key, self.params), jnp.bool_(False)
        return jax.lax.scan(step, start, length=self.n_steps)[1].sum()

    @functools.partial(jax.jit, static_argnums=0)
    def tested(self, weights: Array) -> Array:
        keys = jax.random.split(jax.random.key(12345), N_TEST_EPISODES)
        return jax.vmap(self.total_reward, (None, 0))(weights, keys).mean()


class Setting(NamedTuple):
    step: float
    rate: float
    shares_keys: bool


def strategy(name: str, x0: Array, setting: Setting) -> tuple[Any, Any]:
    adam = optax.adam(setting.rate)
    if name == "OpenES":
        es = Open_ES(POPULATION, x0, optimizer=adam, std_schedule=lambda _: setting.step)
        return es, es.default_params
    es = PGPE(POPULATION, x0, optimizer=adam) if name == "PGPE" else Sep_CMA_ES(POPULATION, x0)
    return es, es.default_params.replace(std_init=setting.step)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def by_peer(name: str, policy: Policy, n_episodes: int, setting: Setting, seed: int) -> Array:
    x0 = policy.first_weights(jax.random.key(seed))
    es, params = strategy(name, x0, setting)

    def generation(state: Any, key: Array) -> tuple[Any, None]:
        asking, playing, telling = jax.random.split(key, 3)
        population, state = es.ask(asking, state, params)
        numbers = jnp.where(setting.shares_keys, 0, jnp.arange(POPULATION))
        keys = jax.vmap(jax.random.fold_in, (None, 0))(playing, numbers)
        rewards = jax.vmap(policy.total_reward)(population, keys)
        return es.tell(telling, population, -rewards, state, params)[0], None

    keys = jax.random.split(jax.random.key(seed), n_episodes // POPULATION)
    return jax.lax.scan(generation, es.init(keys[0], x0, params), keys)[0].mean


def by_default(policy: Policy, n_episodes: int, spread: float, seed: int) -> Array:
    x0 = policy.first_weights(jax.random.key(seed))
    reward = jaxpso.stochastic(policy.total_reward)
    return jaxpso.maximize(reward, x0=x0, spread=spread, max_evals=n_episodes, key=seed).x


def tuned(name: str, policy: Policy, n_episodes: int) -> Setting:
    """The best of a grid with shared keys, and then of that with and without them."""

    @functools.cache
    def reward(setting: Setting) -> float:
        found = (by_peer(name, policy, n_episodes, setting, seed) for seed in TUNING_KEYS)
        return float(np.mean([policy.tested(weights) for weights in found]))

    rates = [0.0] if name == "Sep-CMA-ES" else RATES
    best = max((Setting(step, rate, True) for step in STEPS for rate in rates), key=reward)
    return max(best, best._replace(shares_keys=False), key=reward)


def rows(task: Task, options: argparse.Namespace) -> Iterator[list[Any]]:
    policy = Policy(task)

    def row(method: str, setting: str, search: Callable[[int], Array]) -> list[Any]:
        rewards = np.array([policy.tested(search(seed)) for seed in range(options.keys)])
        error = rewards.std(ddof=1) / np.sqrt(len(rewards))
        figures = f"{rewards.mean():.1f} ± {error:.1f}", f"{np.median(rewards):.1f}"
        return [task.name, policy.size, method, setting, *figures]

    for spread in options.spreads:
        search = functools.partial(by_default, policy, options.episodes, spread)
        yield row("jaxpso", f"spread {spread:g}", search)
    for name in options.peers:
        setting = tuned(name, policy, options.episodes)
        search = functools.partial(by_peer, name, policy, options.episodes, setting)
        yield row(name, str(setting).removeprefix("Setting"), search)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--peers", nargs="*", default=["OpenES", "PGPE", "Sep-CMA-ES"])
    parser.add_argument("--spreads", nargs="*", type=float, default=[1.0, 0.001, 100.0])
    parser.add_argument("--episodes", type=int, default=12_800)
    parser.add_argument("--keys", type=int, default=10)
    options = parser.parse_args()
    print(hardware())
    print_table(
        ["task", "weights", "method", "setting", "mean reward", "median"],
        (row for name in options.tasks for row in rows(TASKS[name], options)),
    )


if __name__ == "__main__":
    main()
