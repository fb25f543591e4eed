import gc
import os
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings

import spatialjax as sj

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("Agg")
os.environ["SPATIALJAX_CACHE"] = ""
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """The quick tests run their code too briefly to repay optimising it. The others use the defaults."""
    if config.option.markexpr.startswith("not slow and"):
        jax.config.update("jax_disable_most_optimizations", True)
        os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
        # Tracing makes many objects and records a traceback with each, for which the tests have no use.
        gc.freeze()
        gc.set_threshold(100_000, 50, 100)
        jax.config.update("jax_traceback_in_locations_limit", 0)
        # XLA aborts on a flag that it does not know.
        if jax.__version_info__ < (0, 11):
            os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


@pytest.fixture(scope="session")
def income():
    return sj.examples.us_income()


@pytest.fixture(scope="session")
def data_folder():
    folder = Path(os.environ.get("SPATIALJAX_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the real data sets are absent: set SPATIALJAX_DATA to their folder")
    return folder


@pytest.fixture
def compilations():
    """A list that grows by one with each XLA compilation."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Thousands of live kernels would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
