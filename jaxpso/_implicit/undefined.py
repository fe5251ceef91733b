"""Tangents that stand for a derivative that does not exist.

A NaN factor would do in forward mode. In reverse mode, it would also spoil every gradient that
gives the output a weight of zero: that of another swarm, or of a loss that masks a failed fit. That
takes a transpose which looks at its cotangent, and so a primitive.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_primitive = Primitive("undefined_derivative")


def nan_where(condition: Array, source: Array) -> Array:
    """Returns a tangent that is NaN where `condition` holds, and zero elsewhere.

    It depends on the tangent `source`, so that in reverse mode the NaN reaches the inputs of that.
    """
    return _bind(source, condition, is_transposed=False, refusal=None, is_fatal=False)


def refused(like: Array, source: Array, message: str, is_fatal: bool) -> Array:
    """Returns a tangent shaped as `like`, whose use in reverse mode raises with `message`.

    Forward mode computes all tangents, used or not. So there it is NaN, and raises only if it
    `is_fatal`.
    """
    everywhere = jnp.ones(like.shape, bool)
    source = source.astype(like.dtype)
    return _bind(source, everywhere, is_transposed=False, refusal=message, is_fatal=is_fatal)


def _bind(source: Array, condition: Array, **parameters: bool | str | None) -> Array:
    source, condition = jnp.broadcast_arrays(source, condition)
    # Through `where`, both come to vary over the same axes of a mesh.
    return _primitive.bind(jnp.where(condition, source, source), condition, **parameters)


def _evaluate(
    source: Array, condition: Array, *, is_transposed: bool, refusal: str | None, is_fatal: bool
) -> Array:
    """Computes the primitive. Its transpose gives NaN only where the cotangent is not zero."""
    if is_fatal:
        raise NotImplementedError(refusal)
    condition = condition & (source != 0) if is_transposed else condition
    return jnp.where(condition, jnp.nan, jnp.zeros_like(source))


def _transpose(
    cotangent: Array | ad.Zero, source: object, condition: Array, **parameters: bool | str | None
) -> tuple[Array | None, None]:
    if isinstance(cotangent, ad.Zero):
        return None, None
    if parameters["refusal"] is not None:
        raise NotImplementedError(parameters["refusal"])
    return _bind(cotangent, condition, **parameters | {"is_transposed": True}), None


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], **parameters: bool | str | None
) -> tuple[Array, int]:
    """Applies the primitive under `vmap`, with the batch on the first axis of both operands."""
    pairs = zip(operands, axes, strict=True)
    source, condition = (a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs)
    return _bind(source, condition, **parameters), 0


_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(lambda source, condition, **_: source)
mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate, multiple_results=False))
ad.defjvp(_primitive, lambda tangent, _, condition, **p: _bind(tangent, condition, **p), None)
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
