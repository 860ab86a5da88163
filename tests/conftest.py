import atexit
import gc
import os
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent

CHEAP_COMPILING = {
    "xla_backend_optimization_level": "0",
    "xla_llvm_disable_expensive_passes": "true",
    "xla_cpu_use_fusion_emitters": "false",  # As for the package's own programs. They triple the time.
    "xla_cpu_parallel_codegen_split_count": "1",  # The other cores have tests of their own.
}


def known_to_xla(flags):
    """Those flags that this release has, since any other would abort the process."""
    command = [sys.executable, "-c", "import jax; jax.devices()"]
    usage = subprocess.run(command, env=os.environ | {"XLA_FLAGS": "--help"}, capture_output=True).stderr
    return " ".join(f"--{name}={value}" for name, value in flags.items() if f"--{name}=".encode() in usage)


# Tracing and compiling are most of a test's time, and the problems are tiny. Subprocesses inherit these.
if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = known_to_xla(CHEAP_COMPILING)
os.environ.setdefault("JAX_ENABLE_COMPILATION_CACHE", "false")  # It pays only from the second run on.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".cache" / "jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# For the workers on Linux: large pages, and a heap that is not handed back after every test.
os.environ.setdefault(
    "GLIBC_TUNABLES",
    "glibc.malloc.hugetlb=1:glibc.malloc.tcache_count=1000:glibc.malloc.top_pad=0x4000000",
)
signal.signal(signal.SIGINT, signal.default_int_handler)  # A job in the background would ignore Ctrl-C.
gc.set_threshold(100_000)  # JAX keeps most of what it traces, so frequent collections find little.

import hypothesis  # noqa: E402
import jax  # noqa: E402
import pytest  # noqa: E402

from jaxtraj import backend  # noqa: E402

jax.config.update("jax_enable_x64", True)
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=20, database=None
)
hypothesis.settings.load_profile("seeded")


def with_room_for_frames(function):
    """CPython maps and unmaps memory each time that its stack crosses 16 kB, as JAX's deep calls keep doing.

    A huge frame gets a block of twice its size, and the calls beneath it fit in what is left.
    """

    def call(*arguments):
        return function(*arguments)

    call.__code__ = call.__code__.replace(co_stacksize=2**17)
    return call


pytest.Function.runtest = with_room_for_frames(pytest.Function.runtest)


def pytest_addoption(parser):
    parser.addoption("--accelerator", action="store_true", help="use the accelerator's backend on any device")


@pytest.fixture
def accelerator():
    with backend.using(backend.ACCELERATOR):
        yield


@pytest.fixture(autouse=True)
def chosen_backend(request):
    if request.config.getoption("accelerator"):
        request.getfixturevalue("accelerator")


def pytest_runtest_teardown():
    gc.collect()
    gc.freeze()  # What has outlived its test is in some cache, and need not be searched again.


def pytest_sessionfinish(session):
    if hasattr(session.config, "workerinput"):  # It has reported by then. Freeing its caches would take long.
        atexit.register(os._exit, 0)


@pytest.fixture(scope="session")
def data():
    """The folder of public benchmark data, which is not part of the project."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public benchmark data is absent")
    return folder
