"""Predictive control: the closed-loop cost of the default beside CEM and MPPI, at equal rollouts.

At every step, each planner improves the last plan, shifted by one step, and its first action is
applied. The peers' noise scale, MPPI's temperature and the number of their iterations are tuned for
each task, on other starts than those of the table.
"""

import argparse
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxpso
from benchmarks.report import hardware, print_table

SCALES = 0.2, 0.4, 0.8  # actions lie between -1 and 1
TEMPERATURES = 0.03, 0.1, 0.3  # times the standard deviation of an iteration's costs
ITERATIONS = 5, 10, 20

ARM = """
<mujoco>
  <option timestep="0.04" integrator="Euler" iterations="1" ls_iterations="1">
    <flag contact="disable" constraint="disable" eulerdamp="disable"/>
  </option>
  <default>
    <joint axis="0 1 0" damping="0.1" armature="0.03"/>
    <geom type="capsule" fromto="0 0 0 0 0 -0.4" size="0.02" mass="0.5"/>
  </default>
  <worldbody>
    <body>
      <joint name="shoulder"/><geom/>
      <body pos="0 0 -0.4"><joint name="elbow"/><geom/></body>
    </body>
  </worldbody>
  <actuator><motor joint="shoulder" gear="2"/><motor joint="elbow" gear="1"/></actuator>
</mujoco>
"""


class Task(NamedTuple):
    moved: Callable[[Array, Array], Array]  # a state after an action
    cost: Callable[[Array], Array]  # of a state
    plan_shape: tuple[int, int]
    n_steps: int


def cart_pole() -> Task:
    """Swing the pole up, with the equations of Barto, Sutton and Anderson (1983)."""

    def moved(state: Array, action: Array) -> Array:
        place, angle, speed, spin = state  # the pole hangs at an angle of 0
        sin, cos = -jnp.sin(angle), -jnp.cos(angle)
        push = (10 * action[0] + 0.05 * spin**2 * sin) / 1.1
        turning = (9.8 * sin - cos * push) / (2 / 3 - 0.05 * cos**2 / 1.1)
        speed += 0.05 * (push - 0.05 * turning * cos / 1.1)
        spin += 0.05 * turning
        return jnp.stack([place + 0.05 * speed, angle + 0.05 * spin, speed, spin])

    def cost(state: Array) -> Array:
        return 1 + jnp.cos(state[1]) + 0.1 * state[0] ** 2 + 0.005 * jnp.sum(state[2:] ** 2)

    return Task(moved, cost, (25, 1), 100)


def weak_arm() -> Task:
    """Raise two links in MuJoCo's MJX, with motors too weak to lift them straight up."""
    import mujoco
    from mujoco import mjx

    model = mjx.put_model(mujoco.MjModel.from_xml_string(ARM))
    at_rest = mjx.make_data(model)

    def moved(state: Array, action: Array) -> Array:
        data = mjx.step(model, at_rest.replace(qpos=state[:2], qvel=state[2:], ctrl=action))
        return jnp.concatenate([data.qpos, data.qvel])

    def cost(state: Array) -> Array:
        return 1 + jnp.cos(jnp.cumsum(state[:2])).mean() + 0.002 * jnp.sum(state[2:] ** 2)

    return Task(moved, cost, (20, 2), 60)


TASKS = {"cart-pole": cart_pole, "arm in MJX": weak_arm}
Planner = Callable[[Callable[[Array], Array], Array, Array], Array]  # (cost, last plan, key)


def by_default(n_evals: int, cost: Callable[[Array], Array], plan: Array, key: Array) -> Array:
    return jaxpso.minimize(cost, -1, 1, x0=plan, max_evals=n_evals, key=key).x


def by_sampling(
    n_evals: int,
    n_iter: int,
    is_cem: Array,
    scale: Array,
    temperature: Array,
    cost: Callable[[Array], Array],
    plan: Array,
    key: Array,
) -> Array:
    """CEM refits its Gaussian to the best tenth; MPPI takes an exponentially weighted mean."""
    n_samples = n_evals // n_iter

    def iteration(gaussian: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], None]:
        mean, width = gaussian
        noise = jax.random.normal(key, (n_samples, *plan.shape)).at[0].set(0)
        plans = jnp.clip(mean + width * noise, -1, 1)
        costs = jnp.nan_to_num(jax.vmap(cost)(plans), nan=1e6)
        elite = plans[jnp.argsort(costs)[: max(n_samples // 10, 3)]]
        weights = jax.nn.softmax(-(costs - costs.min()) / (temperature * costs.std() + 1e-12))
        mean = jnp.where(is_cem, elite.mean(0), jnp.tensordot(weights, plans, 1))
        return (mean, jnp.where(is_cem, 0.3 * width + 0.7 * elite.std(0), width)), None

    first = plan, jnp.full_like(plan, scale)
    return jax.lax.scan(iteration, first, jax.random.split(key, n_iter))[0][0]


def closed_loop(task: Task, planner: Planner, key: Array) -> Array:
    def step(state: Array, action: Array) -> tuple[Array, Array]:
        state = task.moved(state, action)
        return state, task.cost(state) + 0.01 * jnp.sum(action**2)

    def control(carry: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], Array]:
        state, plan = carry
        plan = planner(lambda plan: jax.lax.scan(step, state, plan)[1].sum(), plan, key)
        state, cost = step(state, plan[0])
        return (state, jnp.concatenate([plan[1:], plan[-1:]])), cost

    first = 0.2 * jax.random.normal(key, (4,)), jnp.zeros(task.plan_shape)
    return jax.lax.scan(control, first, jax.random.split(key, task.n_steps))[1].sum()


def rows(name: str, options: argparse.Namespace) -> Iterator[list[str]]:
    task = TASKS[name]()
    keys = jax.random.split(jax.random.key(0), options.keys)
    tuning_keys = jax.random.split(jax.random.key(1), options.tuning_keys)

    def row(method: str, setting: str, costs: Any) -> list[str]:
        error = np.std(costs, ddof=1) / np.sqrt(len(costs))
        return [name, method, setting, f"{np.mean(costs):.1f} ± {error:.1f}"]

    @functools.partial(jax.jit, static_argnums=1)
    def of_peer(key: Array, n_iter: int, *setting: Any) -> Array:
        planner = functools.partial(by_sampling, options.evals, n_iter, *setting)
        return closed_loop(task, planner, key)

    planner = functools.partial(by_default, options.evals)
    of_default = jax.jit(functools.partial(closed_loop, task, planner))
    yield row("jaxpso", "untuned", [of_default(key) for key in keys])
    for peer in options.peers:
        is_cem = peer == "CEM"
        grid = itertools.product(ITERATIONS, [is_cem], SCALES, [1.0] if is_cem else TEMPERATURES)
        best = min(grid, key=lambda own: np.mean([of_peer(key, *own) for key in tuning_keys]))
        setting = f"{best[0]} iterations, scale {best[2]}"
        setting += "" if is_cem else f", temperature {best[3]}"
        yield row(peer, setting, [of_peer(key, *best) for key in keys])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--peers", nargs="*", default=["CEM", "MPPI"])
    parser.add_argument("--evals", type=int, default=300, help="rollouts for each step")
    parser.add_argument("--keys", type=int, default=20)
    parser.add_argument("--tuning-keys", type=int, default=3)
    options = parser.parse_args()
    print(hardware())
    print_table(
        ["task", "method", "setting", "closed-loop cost"],
        (row for name in options.tasks for row in rows(name, options)),
    )


if __name__ == "__main__":
    main()
