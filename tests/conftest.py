import gc
import signal
from pathlib import Path

import jax
import pytest

# Each of these takes a minute or so, the first ones longer. They are handed out first, one to each
# free process, and the short files then fill the gaps. So all processes end at about the same time.
LONGEST_FILES = [
    "noise/test_means.py",
    "noise/test_answers.py",
    "project/test_examples.py",
    "curves/test_jumps.py",
    "checkpoint/test_old_checkpoints.py",
    "project/test_docs.py",
    "swarm/test_constraints.py",
    "implicit/test_implicit.py",
    "swarm/test_few_parts.py",
    "fit/test_search.py",
]


def pytest_collection_modifyitems(items):
    places = {Path(__file__).parent / name: place for place, name in enumerate(LONGEST_FILES)}
    missing = [path for path in places if not path.exists()]
    assert not missing, "LONGEST_FILES is out of date"
    items.sort(key=lambda item: places.get(item.path, len(places)))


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
