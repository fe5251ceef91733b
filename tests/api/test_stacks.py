"""`each` over any axes, and over arrays that stay on disk."""

import types

import dask.array as da
import h5py
import jax
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

import jaxpso
from jaxpso import each, on_host
from jaxpso._inputs import stored
from tests.common import assert_same_bits, bowl, solve

CUBE = np.float32(np.random.default_rng(0).uniform(-2, 2, (3, 4, 6)))
CENTRES = np.moveaxis(CUBE, 0, -1)


def maps(cube=CUBE, axes=(1, 2), fun=bowl, **options):
    return solve(fun, args=(each(cube, axes),), **options)


def test_the_axes_lead_every_field():
    result = maps(fun=lambda x, c: (bowl(x, c), c), has_aux=True, n_swarms=2, history=True)
    np.testing.assert_allclose(result.x, CENTRES, atol=0.02)
    np.testing.assert_array_equal(result.aux, CENTRES)
    assert result.history.fun.shape == (4, 6, 2, 101) and result.swarms.x.shape == (4, 6, 2, 3)
    assert result.nfev.shape == result.message.shape == result.success.shape == (4, 6)
    line = jaxpso.plot.convergence(result, problem=(2, 1)).lines[1]
    np.testing.assert_array_equal(line.get_ydata(), result.history.fun[2, 1].min(0))


def test_under_jit_in_another_order_and_with_guesses_of_the_same_axes():
    def swapped(cube):
        return maps(cube, (2, 1), x0=each(cube, (-1, -2)), max_iter=0).x

    np.testing.assert_array_equal(jax.jit(swapped)(CUBE), CUBE.T)


def test_the_aux_of_plain_python_is_nested_like_the_axes():
    fun = on_host(lambda x, c: (np.sum((x - c) ** 2), float(c[0])))
    assert maps(fun=fun, has_aux=True, max_iter=1).aux == CUBE[0].tolist()


@pytest.mark.parametrize("chunks", [(3, 1, 6), (1, 4, 6)], ids=["by row", "by frame"])
def test_files_give_the_same_bits_and_are_never_loaded_whole(chunks, tmp_path, monkeypatch):
    monkeypatch.setattr(stored, "_SLAB_BYTES", CUBE.nbytes // 4)
    sizes, load = [], stored.loaded
    monkeypatch.setattr(stored, "loaded", lambda piece: sizes.append(piece.size) or load(piece))
    np.save(tmp_path / "cube.npy", CUBE)
    with h5py.File(tmp_path / "cube.h5", "w") as file:
        in_zarr = zarr.create_array(tmp_path / "cube.zarr", data=CUBE, chunks=chunks)
        for cube in (
            np.load(tmp_path / "cube.npy", mmap_mode="r"),
            file.create_dataset("cube", data=CUBE, chunks=chunks),
            in_zarr,
            da.from_zarr(in_zarr),
            xr.DataArray(da.from_zarr(in_zarr)),
        ):
            sizes.clear()
            assert_same_bits(maps(cube), maps())
            assert max(sizes) <= CUBE.size // 3 and sum(sizes) <= 2 * CUBE.size


def test_a_checkpoint_knows_the_data_wherever_it_is_stored(tmp_path):
    first = maps(checkpoint=tmp_path)
    assert_same_bits(maps(da.from_array(CUBE, 2), checkpoint=tmp_path), first)
    with pytest.raises(ValueError, match="args was"):
        maps(da.from_array(CUBE + 1, 2), checkpoint=tmp_path)


def test_an_xarray_names_its_axes():
    cube = xr.DataArray(CUBE[:, :, :4], dims=("time", "y", "x"))
    assert_same_bits(maps(cube, ("x", "y")), maps(cube.values, (2, 1)))
    with pytest.raises(ValueError, match=r"has \('y', 'x'\) and x0 has \('x', 'y'\)"):
        maps(cube, ("y", "x"), x0=each(cube, ("x", "y")))


@given(st.permutations(range(4)), st.integers(1, 4), st.integers(1, 1000), st.data())
def test_slabs_of_any_size_give_the_rows_of_numpy(order, n_axes, slab_bytes, data):
    array, axes = np.arange(120).reshape(2, 3, 4, 5), tuple(order[:n_axes])
    rows = np.moveaxis(array, axes, range(n_axes))
    rows = rows.reshape(-1, *rows.shape[n_axes:])
    problems = np.array(data.draw(st.lists(st.integers(0, len(rows) - 1))), int)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stored, "_SLAB_BYTES", slab_bytes)
        source = zarr.create_array({}, data=array, chunks=(1, 2, 4, 2))
        np.testing.assert_array_equal(each(source, axes).take(problems), rows[problems])


def test_a_copy_that_the_disk_cannot_hold_is_refused(monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: types.SimpleNamespace(free=10**6))
    frames = da.zeros((64, 2048, 2048), chunks=(1, 2048, 2048), dtype="f4")
    with pytest.raises(OSError, match=r"1,073,741,824 bytes.*TMPDIR"):
        jaxpso.curve_fit(lambda t, a: a + t, np.arange(64), jaxpso.each(frames, axes=(1, 2)))
