"""QR factorization and back substitution for a batch of least-squares problems.

A tall matrix is an array of its columns, shaped (columns, rows, B). A triangular one is indexed by
row and column. The normal equations are never formed: they square the condition number, which in
float32 leaves no digits for a sum of exponentials.

A batch of small matrices goes through modified Gram-Schmidt, which vectorizes over the batch. With
the right-hand side as one more column, it is as accurate for least squares as Householder's method
(Björck, 1967). A lone matrix on a CPU, and a large one anywhere, goes to LAPACK or cuSOLVER.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._jax.hints import prevent_fusion
from jaxpso._jax.integers import ceil_div
from jaxpso._jax.sharding import match_sharding

_MOST_COLUMNS_FOR_GRAM_SCHMIDT = 64  # Its every step reads the whole matrix, so it scales badly.
# Unrolled steps take longer to compile, which pays only for many tall matrices with few columns.
_MOST_COLUMNS_UNROLLED = 9
_LEAST_MATRICES_UNROLLED = 16
# OpenBLAS shares a larger matrix out among threads that spin. Up to some size that is slower than
# one thread, and very much slower if the cores are busy.
_MOST_FOR_ONE_THREAD = 8192  # A piece has at most this many elements.
_MOST_IN_PIECES = 2**20  # A matrix with more elements is left whole, for those threads.
# A scale stays within this share of the range of exponents, which leaves room on both sides.
_SAFE_SHARE_OF_EXPONENTS = 0.9


def triangularize(columns: Array) -> Array:
    """Returns [R | Qᵀb] of shape (n, n + 1, B), from the columns of [A | b], where A = QR."""
    return _dispatched(_by_gram_schmidt, _by_householder, _in_pieces, columns)


def back_substitute(upper: Array, right: Array) -> Array:
    """Solves `upper @ x = right`. `upper` is (n, n, B), and `right` and x are (n, k, B)."""
    return _dispatched(_row_by_row, _by_triangular_solve, _by_triangular_solve, upper, right)


def _dispatched(
    over_batch: Callable[..., Array],
    of_one: Callable[..., Array],
    of_one_on_cpu: Callable[..., Array],
    *inputs: Array,
) -> Array:
    """Calls the implementation that suits the device and the size of the batch.

    `over_batch` takes the whole batch. `of_one` and `of_one_on_cpu` take a single matrix, for
    cuSOLVER and for LAPACK.
    """
    # Batched LAPACK calls can deadlock when several threads make them at once.
    in_turn = jax.vmap(jax.custom_batching.sequential_vmap(of_one_on_cpu), in_axes=-1, out_axes=-1)
    if len(inputs[0]) > _MOST_COLUMNS_FOR_GRAM_SCHMIDT:
        at_once = jax.vmap(of_one, in_axes=-1, out_axes=-1)
        return jax.lax.platform_dependent(*inputs, cpu=in_turn, default=at_once)
    if inputs[0].shape[-1] > 1:
        return over_batch(*inputs)
    return jax.lax.platform_dependent(*inputs, cpu=in_turn, default=over_batch)


def _by_gram_schmidt(columns: Array) -> Array:
    """Triangularizes a batch by modified Gram-Schmidt, with one step for each column of A."""
    k, m, n_matrices = columns.shape
    if k <= _MOST_COLUMNS_UNROLLED and m > 2 * k and n_matrices >= _LEAST_MATRICES_UNROLLED:
        return _by_unrolled_gram_schmidt(columns)
    index = jnp.arange(len(columns), dtype=jnp.int32)

    def eliminate(rest: Array, i: Array) -> tuple[Array, Array]:
        pivot = _row(rest, i)
        products = (rest * pivot).sum(1)
        # This also changes the earlier columns, which are not read again.
        shares = products * reciprocal(_row(products, i))
        return rest - shares[:, None] * pivot, products

    _, products = jax.lax.scan(eliminate, columns, index[:-1])
    inverse_lengths = jnp.sqrt(reciprocal(jnp.diagonal(products).T))
    return jnp.where((index >= index[:-1, None])[..., None], products * inverse_lengths[:, None], 0)


def _by_unrolled_gram_schmidt(columns: Array) -> Array:
    """Does the same as `_by_gram_schmidt` in half the time, by leaving out finished columns."""
    rows = []
    rest = columns
    for i in range(len(columns) - 1):
        pivot = rest[0]
        products = (rest * pivot).sum(1)
        inverse_square = reciprocal(products[0])
        rows.append(jnp.pad(products * jnp.sqrt(inverse_square), ((i, 0), (0, 0))))
        shares = products[1:] * inverse_square
        rest = prevent_fusion(rest[1:] - shares[:, None] * pivot)
    return jnp.stack(rows)


def _by_householder(columns: Array) -> Array:
    """Triangularizes one matrix. Rows of zeros are added if it is wider than tall."""
    k, m = columns.shape
    columns = jnp.pad(columns, ((0, 0), (0, max(k - m, 0))))
    return jnp.linalg.qr(columns.T, mode="r")[: k - 1]


def _in_pieces(columns: Array) -> Array:
    """Triangularizes one matrix. A tall one is cut into pieces, whose triangles are stacked."""
    k, m = columns.shape
    most_rows = _MOST_FOR_ONE_THREAD // k
    if m <= most_rows or most_rows < 2 * k or columns.size > _MOST_IN_PIECES:
        return _by_householder(columns)
    n_pieces = ceil_div(m, most_rows)
    rows = max(ceil_div(m, n_pieces), k)
    pieces = jnp.pad(columns, ((0, 0), (0, n_pieces * rows - m))).reshape(k, n_pieces, rows)
    triangles = jax.lax.map(lambda piece: jnp.linalg.qr(piece.T, mode="r"), pieces.swapaxes(0, 1))
    return _in_pieces(triangles.reshape(-1, k).T)


def _by_triangular_solve(upper: Array, right: Array) -> Array:
    return jax.lax.linalg.triangular_solve(upper, right, left_side=True)


def _row_by_row(upper: Array, right: Array) -> Array:
    """Substitutes back for a whole batch, from the last row to the first."""
    index = jnp.arange(len(upper), dtype=jnp.int32)

    def solve(x: Array, i: Array) -> tuple[Array, None]:
        row = _row(upper, i)
        value = (_row(right, i) - (row[:, None] * x).sum(0)) * reciprocal(_row(row, i))
        return jnp.where(index[:, None, None] == i, value, x), None

    x, _ = jax.lax.scan(solve, match_sharding(jnp.zeros_like(right), upper), index, reverse=True)
    return x


def solve_least_squares(columns: Array) -> Array:
    """Returns the x of shape (n, B) that minimizes ‖Ax - b‖, from the columns of [A | b]."""
    factor = triangularize(columns)
    return back_substitute(factor[:, :-1], factor[:, -1:])[:, 0]


def diagonal_columns(values: Array) -> Array:
    """Returns the columns of [diag(values) | 0], for `values` of shape (n, B)."""
    return jnp.eye(len(values) + 1, len(values), dtype=values.dtype)[..., None] * values


def safe_scale(sizes: Array) -> Array:
    """Clips `sizes` to the range in which both they and their reciprocals are normal numbers."""
    least = float(jnp.finfo(sizes.dtype).tiny) ** _SAFE_SHARE_OF_EXPONENTS
    return jnp.clip(sizes, least, 1 / least)


def length(vectors: Array) -> Array:
    """Returns the Euclidean length along the axis before the batch, even if squares overflow.

    The vectors are scaled first, so their squares do not underflow either.
    """
    scale = safe_scale(jnp.abs(vectors).sum(-2, keepdims=True))
    return scale[..., 0, :] * jnp.sqrt(((vectors * (1 / scale)) ** 2).sum(-2))


def reciprocal(values: Array) -> Array:
    """Returns 1 / values, and 0 for 0. Subnormals count as 0, since only a CPU flushes them."""
    return jnp.where(jnp.abs(values) < float(jnp.finfo(values.dtype).tiny), 0, 1 / values)


def _row(array: Array, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
