import gc
import itertools
import os
from pathlib import Path

import pytest
from hypothesis import settings
from jaxtyping import install_import_hook

from tests import compiling, grouping

# Every call of a kernel checks the shapes in its annotations.
install_import_hook("probzoo.kernels", "beartype.beartype")
os.environ["MPLBACKEND"] = "agg"
settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")
_tests_run = itertools.count()


def pytest_addoption(parser):
    parser.addoption(
        "--quick-compiler", action="store_true", help="have XLA optimise less, and compile sooner"
    )


def pytest_configure(config):
    """JAX reads its settings on import, and workers and subprocesses inherit them."""
    if not hasattr(config, "workerinput"):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle threads would spin on other workers' cores
        compiling.share_cache(config)
        if config.getoption("--quick-compiler"):
            compiling.optimise_less()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    grouping.group_by_model(items)


@pytest.fixture(scope="session")
def shared_data():
    """The path of a file among the real data sets, which lie beside the checkout."""

    def find(name):
        path = Path(__file__).parents[2] / "shared" / "data" / name
        if not path.exists():
            pytest.skip(f"{name} is not available")
        return path

    return find


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    """Commands run by tests must neither use nor fill the developer's compilation cache."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def _release_compiled_code():
    """Each compiled function takes some memory maps, and past Linux's usual 65,530 the compiler crashes."""
    import jax

    maps = Path("/proc/self/maps")
    if next(_tests_run) % 10 == 0 and maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


def pytest_make_parametrize_id(val, argname):
    """Packed bytes hold the time of packing, and parallel workers must give each test the same name."""
    return argname if isinstance(val, bytes) else None
