import gc
import signal

import jax
import pytest


@pytest.fixture
def float64():
    gc.collect()  # a dead trace may still hold the float32 conversion of a shared array
    gc.freeze()  # the next collection need not walk what is left
    with jax.enable_x64(True):
        yield


@pytest.fixture
def optimized():
    """For a test whose programs would run for longer than they compile."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def compilations():
    """A list that grows whenever JAX lowers a program."""
    seen = []

    def listen(event, seconds, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def interruptible():
    """A process that a shell started in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def nnx():
    """Flax imports private names of JAX, so it can lag behind the newest release."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)
