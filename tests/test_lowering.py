"""Every compiled function lowers for CUDA and for TPUs, with the arguments that real fits give it."""

import importlib
import itertools
import pkgutil
import re
import warnings

import jax
import numpy as np
import pytest

import probzoo as pz
from tests.zoo import ZOO

PLATFORMS = ("cuda", "tpu")
JITTED = type(jax.jit(abs))
# What lowers to a call of the host's, or of the CPU's own libraries.
ON_THE_HOST = re.compile(r"callback|lapack_|outfeed|infeed|stablehlo\.(send|recv)|xla_cpu")


def compiled_functions():
    """Each as (module, name, function), under every name that it has been imported as."""
    names = [found.name for found in pkgutil.walk_packages(pz.__path__, "probzoo.")]
    modules = [importlib.import_module(name) for name in names if not name.endswith("__main__")]
    found = [(m, name, value) for m in modules for name, value in vars(m).items() if type(value) is JITTED]
    return [own for own in found if not own[2].__module__.startswith("jax")]


def use_everything():
    for name, entry in ZOO.items():
        data, short = entry.simulate(0), {"draws": 8, "chains": 1}
        short |= {"warmup": 4} if "warmup" in (entry.sampling or {}) or name == "binary-gp" else {}
        result = entry.model.sample(*data, **short) if entry.sampling else entry.model.fit(*data)
        for own in (result, getattr(result, "fit", result)):
            own.summary(), own.table()
            if hasattr(own, "predict"):
                own.predict(data[0][:3])
            if hasattr(own, "paths"):
                own.paths(data[0][:3], 2)
            for sampler in ("slice", "metropolis") * hasattr(own, "latent_draws"):
                own.latent_draws(4, sampler=sampler, warmup=0)
        if entry.sampling:
            result._pointwise_log_likelihood()
    slow = pz.HMM().simulate(20_000, means=[0, 0.3], transition=[[0.9999, 1e-4], [1e-4, 0.9999]]).y
    pz.HMM(restarts=1, max_iter=20).fit(slow)
    pz.HMM("auto", 3, criterion="penalized", max_iter=3).fit(*ZOO["hmm"].simulate(0))
    pz.SwitchingAR(method="mcem", max_iter=2).fit(*ZOO["switching-ar"].simulate(0))
    pz.ChangePoint("pop-samc").fit(*ZOO["changepoint"].simulate(0))
    pz.VariableSelection("pop-samc").fit(*ZOO["select"].simulate(0))
    pz.PopulationTest(fdr="mixture").fit(*ZOO["poptest"].simulate(0))
    pz.BinaryGP(method="pqpl").fit(*ZOO["binary-gp"].simulate(0))
    X, y = pz.MRFA(loss="logistic").simulate(200, 3)
    pz.MRFA(max_level=1).fit(X, y).predict(X)
    chain = np.ones(2) / 2, np.ones((2, 2)) / 2, np.zeros((100, 2))
    with jax.enable_x64(True):
        for kernel in (pz.kernels.forward, pz.kernels.forward_backward, pz.kernels.viterbi):
            kernel(*chain)
        pz.kernels.backward_sample(jax.random.key(0), *chain)


def narrowed(value):
    kinds = {np.dtype(float): np.float32, np.dtype(int): np.int32}
    is_array = isinstance(value, np.ndarray | jax.Array) and value.dtype in list(kinds)
    return np.asarray(value).astype(kinds[value.dtype]) if is_array else value


def check(function, arguments, platform):
    """For a TPU, in float32. The setting for products makes JAX trace anew, and not reuse the CPU's trace."""
    wide = platform == "cuda"
    with jax.enable_x64(wide), jax.default_matmul_precision("high"), np.errstate(over="ignore"):
        arguments = arguments if wide else jax.tree.map(narrowed, arguments)
        text = jax.export.export(function, platforms=[platform])(*arguments).mlir_module()
    assert not ON_THE_HOST.search(text), function
    assert wide or "f64>" not in text, function


@pytest.mark.extended
def test_every_compiled_function_lowers(monkeypatch):
    functions, calls = compiled_functions(), {}

    def recording(function):
        def record(*arguments, **options):
            if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
                # One call for each sampler, space or setting, which the structure and the static parts tell.
                static = tuple(own for own in arguments if callable(own) and not isinstance(own, tuple))
                calls.setdefault((function, jax.tree.structure(arguments), static), arguments)
            return function(*arguments, **options)

        return record

    with monkeypatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore", pz.ProbzooWarning)
        for module, name, function in functions:
            patch.setattr(module, name, recording(function))
        use_everything()
    called = {function for function, *_ in calls}
    assert not {f"{module.__name__}.{name}" for module, name, own in functions if own not in called}
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")  # so that kernels take their other branch
    failures = []
    for ((function, *_), arguments), platform in itertools.product(calls.items(), PLATFORMS):
        try:
            check(function, arguments, platform)
        except Exception as error:
            failures.append(f"{function.__module__}.{function.__name__} on {platform}: {error!r:.300}")
    assert not failures, "\n".join(failures)


@pytest.mark.parametrize("platform", PLATFORMS)
def test_the_public_samplers_lower(platform):
    walk, bands = pz.inference.random_walk(np.ones(2)), pz.inference.energy_bands([1, 2])
    sampler = pz.inference.pop_samc(lambda x: -x @ x, walk, bands, crossover_rate=0.3)
    step = jax.jit(lambda key, x: sampler.step(key, sampler.init(x)))
    check(step, (jax.random.key(0), np.ones((8, 2))), platform)


@pytest.mark.parametrize("platform", PLATFORMS)
def test_a_host_callback_would_be_noticed(platform):
    def calls_back(x):
        return jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    with pytest.raises((AssertionError, NotImplementedError, ValueError)):
        check(jax.jit(calls_back), (np.ones(3),), platform)
