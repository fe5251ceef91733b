"""Lists every way in which a six-joint arm can reach one pose, and draws them."""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxpso

# Denavit-Hartenberg parameters in metres, as Universal Robots publishes them for its UR5.
OFFSETS = [0.089159, 0, 0, 0.10915, 0.09465, 0.0823]
LENGTHS = [0, -0.425, -0.39225, 0, 0, 0]
TWISTS = np.pi / 2 * np.array([1, 0, 0, 1, -1, 0])


def frames(angles: jax.Array) -> jax.Array:
    """The base and each link, as 4 x 4 matrices."""
    chain = [jnp.eye(4)]
    for angle, offset, length, twist in zip(angles, OFFSETS, LENGTHS, TWISTS, strict=True):
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        link = [
            [cos, -sin * np.cos(twist), sin * np.sin(twist), length * cos],
            [sin, cos * np.cos(twist), -cos * np.sin(twist), length * sin],
            [0, np.sin(twist), np.cos(twist), offset],
            [0, 0, 0, 1],
        ]
        chain.append(chain[-1] @ jnp.array(link))
    return jnp.stack(chain)


def miss(angles: jax.Array, pose: jax.Array) -> jax.Array:
    """The squared distance of the hand from the pose. A radian counts as about 30 centimetres."""
    error = frames(angles)[-1] - pose
    return jnp.sum(error[:3, 3] ** 2) + 0.05 * jnp.sum(error[:3, :3] ** 2)


def draw(solutions: np.ndarray, file: str) -> None:
    n_rows = -(-len(solutions) // 4)
    figure = plt.figure(figsize=(12, 3 * n_rows), layout="constrained")
    joints = np.asarray(jax.vmap(frames)(jnp.asarray(solutions)))[..., :3, 3]
    limits = np.transpose([joints.min((0, 1)), joints.max((0, 1))])
    for number, (angles, own) in enumerate(zip(solutions, joints, strict=True), 1):
        ax = figure.add_subplot(n_rows, 4, number, projection="3d")
        ax.plot(*own.T, "o-", lw=4, color="#1f3a5f")
        ax.plot(*own[-1], "*", ms=15, color="#d62728")
        ax.set(xlim=limits[0], ylim=limits[1], zlim=limits[2], aspect="equal")
        ax.set(xticklabels=[], yticklabels=[], zticklabels=[])
        ax.set_title(" ".join(f"{angle:.0f}°" for angle in np.degrees(angles)), size=10)
    figure.savefig(file, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evals", type=int, default=400_000)
    pose = frames(jnp.array([0.4, -1.1, 1.5, -0.9, 1.0, 0.5]))[-1]
    box = [(-np.pi, np.pi)] * 6
    found = jaxpso.minima(miss, box, args=pose, within=1e-8, max_evals=parser.parse_args().evals)
    print(found)
    draw(found.x, "arm_poses.png")


if __name__ == "__main__":
    main()
