"""A log density or a NumPyro model, as a function of one flat vector."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PRNGKeyArray

from probzoo.core.checks import float_array
from probzoo.core.errors import InputError
from probzoo.core.parameters import Parameter

MAX_DIMENSIONS = 1000  # far past the few tens that a random walk suits


class Target(NamedTuple):
    log_density: Callable[[Float[Array, "dimensions"]], Array]
    starts: Float[np.ndarray, "walkers dimensions"]
    variables: Callable[[Float[Array, "dimensions"]], dict[str, Array]]  # as the user knows them
    coordinates: list[str]


def from_log_density(
    log_density: Callable[[Any], Any], initial: Any, walkers: int, rng: np.random.Generator
) -> Target:
    """Half of the walkers start at `initial`. The rest are scattered near and far, to find other modes."""
    initial = jax.tree.map(lambda leaf: float_array("initial", leaf), initial, is_leaf=_is_list_of_numbers)
    start, unravel = _flattened(initial)
    value = log_density(unravel(start))
    if value is None or np.shape(value) != ():
        raise InputError("target must return one number, the log density. A NumPyro model takes no initial.")
    if not np.isfinite(value):
        raise InputError(f"The log density at initial is {value}. Start where the target has mass.")
    # From a third of a coordinate's size to thirty times it, since nothing yet tells the target's scale.
    reaches = np.geomspace(0.3, 30, walkers)[:, None] * np.maximum(np.abs(start), 1)
    scattered = np.array(start) + reaches * rng.standard_normal(reaches.shape)
    try:
        values = jax.jit(jax.vmap(lambda x: log_density(unravel(x))))(scattered)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            "target cannot be compiled. Write it with jax.numpy, and with jnp.where in place of if."
        ) from error
    starts = np.where((np.isfinite(values) & (np.arange(walkers) % 2 == 1))[:, None], scattered, start)
    return Target(lambda x: log_density(unravel(x)), starts, lambda x: _named(unravel(x)), _elements(initial))


def from_numpyro(model: Callable[[], Any], walkers: int, key: PRNGKeyArray) -> Target:
    """The posterior in unconstrained coordinates, with walkers scattered as NumPyro scatters its chains."""
    from numpyro import handlers
    from numpyro.infer import init_to_uniform
    from numpyro.infer.util import initialize_model

    sites = handlers.trace(handlers.substitute(handlers.seed(model, key), substitute_fn=init_to_uniform()))
    latent = {n: s for n, s in sites.get_trace().items() if s["type"] == "sample" and not s["is_observed"]}
    if not latent:
        raise InputError("target has no NumPyro sample site to infer. For a log density, give initial.")
    if discrete := [name for name, site in latent.items() if site["fn"].support.is_discrete]:
        raise InputError(f"The site {discrete[0]!r} is discrete. Sum it out, or give pop_samc a proposal.")
    _flattened({name: site["value"] for name, site in latent.items()})
    try:
        found = initialize_model(jax.random.split(key, walkers), model, validate_grad=False)
    except RuntimeError as error:
        raise InputError("NumPyro found no start at which the model's log density is finite.") from error
    first = jax.tree.map(lambda leaf: leaf[0], found.param_info.z)
    _, unravel = _flattened(first)
    return Target(
        lambda x: -found.potential_fn(unravel(x)),
        np.array(jax.vmap(lambda z: ravel_pytree(z)[0])(found.param_info.z), dtype=float),
        lambda x: _named(found.postprocess_fn(unravel(x))),
        _elements(first),
    )


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(np.isscalar(item) or _is_list_of_numbers(item) for item in node)


def _flattened(position: Any) -> tuple[Array, Callable[[Array], Any]]:
    size = sum(np.size(leaf) for leaf in jax.tree.leaves(position))
    if not 1 <= size <= MAX_DIMENSIONS:
        raise InputError(f"The target has {size:,} dimensions; it must have from 1 to {MAX_DIMENSIONS:,}.")
    return ravel_pytree(position)


def _named(position: Any) -> dict[str, Array]:
    """The arrays of a pytree, under names that xarray accepts."""
    named: dict[str, Array] = {}
    for path, leaf in jax.tree.leaves_with_path(position):
        name = jax.tree_util.keystr(path, simple=True, separator=".").replace("/", ".")
        if not (isinstance(position, Mapping) or hasattr(position, "_fields")):
            name = f"x.{name}".rstrip(".")
        while name in named or name in ("chain", "draw"):
            name += "_"
        named[name] = jnp.asarray(leaf, float)
    return named


def _elements(position: Any) -> list[str]:
    return [
        own for name, leaf in _named(position).items() for own in Parameter(name).element_names(leaf.shape)
    ]
