"""Compiling is most of the tests' time. These set the environment, which workers and subprocesses inherit."""

import os
import shutil
import subprocess
import sys
import tempfile

_QUICK_FLAGS = (
    "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
    " --xla_cpu_parallel_codegen_split_count=1"
)
_OLDER_EMITTERS = "--xla_cpu_use_fusion_emitters=false"


def share_cache(config):
    """One cache for all the processes of a run. Set JAX_COMPILATION_CACHE_DIR to keep it between runs."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="probzoo-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    os.environ["JAX_PERSISTENT_CACHE_MIN_ENTRY_SIZE_BYTES"] = "-1"


def optimise_less():
    """This halves the time of compiling. XLA aborts on a flag that it does not know, so each is tried."""
    for flags in (f"{_QUICK_FLAGS} {_OLDER_EMITTERS}", _QUICK_FLAGS):
        trial = os.environ | {"XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} {flags}".strip()}
        script = "import jax; jax.numpy.ones(2) + 1"
        if not subprocess.run([sys.executable, "-c", script], env=trial, capture_output=True).returncode:
            os.environ["XLA_FLAGS"] = trial["XLA_FLAGS"]
            return
