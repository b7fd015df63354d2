import contextlib
import gc
import importlib.util
import os
import re
import tomllib
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import ROOT, x64_mode

from jaxqlp._cli.main import main
from jaxqlp._mappings import RESERVE, usage

# The tests' time is nearly all compiling, which these flags halve. Set XLA_FLAGS, even to nothing,
# to test the code that users get.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    + " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11)),
)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the workers, which fill the cores already
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # They also share a GPU's memory.
gc.set_threshold(50_000, 20, 20)  # With all that tracing allocates, the default costs 5 %.
# Users may turn these on, so the package must not lean on implicit promotion.
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
with contextlib.suppress(ModuleNotFoundError):
    from hypothesis import settings

    settings.register_profile(
        "seeded", derandomize=True, deadline=None, database=None, max_examples=40
    )
    settings.load_profile("seeded")

EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
OPTIONAL = {re.match(r"[\w-]+", name)[0] for names in EXTRAS.values() for name in names}
OPTIONAL = OPTIONAL - {"jaxqlp"} | {"sklearn", "nbformat"}


def in_own_precision(request):
    """32-bit cases run with x64 off, as JAX does by default."""
    with x64_mode(np.finfo(request.param).bits == 64):
        yield np.dtype(request.param)


slow = pytest.mark.slow
dtype = pytest.fixture(
    in_own_precision,
    name="dtype",
    params=[
        "float32",
        *(pytest.param(d, marks=slow) for d in ("float64", "complex64", "complex128")),
    ],
)


@pytest.fixture(autouse=True, scope="session")
def own_cache_folder(tmp_path_factory):
    """The command must not write into the cache of whoever runs the tests."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def room_to_compile():
    """Or the package would clear the caches in the middle of a test that counts compilations."""
    if usage()[0] < 4 * RESERVE:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    with x64_mode(True):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr("jaxqlp._kernels.sketches.row_blocks.BLOCK_BYTES", 1)
    monkeypatch.setattr("jaxqlp._kernels.sketches.row_blocks.ROWS_PER_COLUMN", 8)


@pytest.fixture
def data():
    if not (folder := os.environ.get("JAXQLP_TEST_DATA")):
        pytest.skip("JAXQLP_TEST_DATA does not name the folder of real matrices")
    return Path(folder)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs a command line in a folder of its own, and gives its status, output and messages."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXQLP_NO_CACHE", "1")

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """``every_jax(only=ids)`` marks those cases of a test. An id that it lacks is an error."""
    wanted, found = set(), set()
    for item in items:
        mark = item.get_closest_marker("every_jax")
        if mark and (ids := mark.kwargs.get("only")):
            wanted |= {f"{item.nodeid.partition('[')[0]}[{x}]" for x in ids}
            found.add(item.nodeid)
            if item.callspec.id not in ids:
                item.own_markers.remove(mark)
    if wanted - found and not any("[" in x for x in config.args):
        raise pytest.UsageError(f"every_jax names cases that do not exist: {wanted - found}")


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    """Two workers, where pytest-xdist is installed and no other count is given."""
    if getattr(config.option, "numprocesses", 0) is None and not hasattr(config, "workerinput"):
        config.option.numprocesses, config.option.dist = 2, "worksteal"


def pytest_runtest_setup(item):
    if item.get_closest_marker("cpu") and jax.default_backend() != "cpu":
        pytest.skip("it needs the CPU as the default device: run it with JAX_PLATFORMS=cpu")


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return skipped_without_its_package((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    return skipped_without_its_package((yield))


def skipped_without_its_package(report):
    """A failure that names an optional package which is not installed, even in a subprocess."""
    text = f"{report.longreprtext}{report.capstderr}" if report.failed else ""
    for name in re.findall(r"(?:No module named '|pip install )(\w+)", text):
        if name in OPTIONAL and not importlib.util.find_spec(name):
            report.outcome, report.longrepr = "skipped", (report.fspath, 0, f"it needs {name}")
    return report
