"""The public names, with the signatures of functions and the flags of commands."""

import dataclasses
import inspect

import click
import numpy as np

import probzoo as pz
from probzoo.cli.app import app

MODELS = [name for name in pz.__all__ if hasattr(getattr(pz, name), "numpyro_model")]


def signature(function):
    """Each argument's place, if it can be given by position, and its default."""
    found = {}
    for place, own in enumerate(inspect.signature(function).parameters.values()):
        plain = own.default is None or isinstance(own.default, str | int | float | tuple)
        plain &= not hasattr(own.default, "_fields")
        found[own.name] = {
            "place": None if own.kind == own.KEYWORD_ONLY else place,
            "required": own.default is own.empty,
            "default": repr(own.default) if plain else None,
        }
    return {"arguments": found}


def members(value):
    """Of an object, without computing any of them. A named tuple also has the order of its fields."""
    kind = type(value)
    names = {*dir(kind), *getattr(value, "__dict__", ())} - set(
        dir(tuple) if isinstance(value, tuple) else ()
    )
    found = {
        name: signature(getattr(value, name)) if inspect.isfunction(getattr(kind, name, None)) else "value"
        for name in sorted(names)
        if not name.startswith("_")
    }
    return found | ({"_fields": list(value._fields)} if hasattr(value, "_fields") else {})


def _flags(command):
    found, place = {}, 0
    for own in command.params:
        takes = {"values": own.nargs, "required": own.required}
        if isinstance(own, click.Argument):
            found[f"argument {place}"], place = takes, place + 1
            continue
        takes |= {"flag": own.is_flag, "repeats": own.multiple}
        takes["choices"] = dict.fromkeys(map(str, getattr(own.type, "choices", ())), True)
        found |= dict.fromkeys([*own.opts, *own.secondary_opts], takes)
    return found


def _samplers():
    walk, bands = pz.inference.random_walk(np.ones(1)), pz.inference.energy_bands([1])
    sampler, sweep = pz.inference.pop_samc(lambda x: -x @ x, walk, bands), pz.inference.gibbs([])
    lasso = pz.inference.group_lasso(np.eye(2), np.ones(2), [[0, 1]], 0.1)
    made = (walk, bands, sampler, sampler.init(np.ones((2, 1))), sweep, sweep.init({}), lasso)
    names = ("proposal", "partition", "pop_samc", "pop_samc state", "gibbs", "gibbs state", "group_lasso")
    return dict(zip(names, made, strict=True))


def surface(results):
    """`results` has one of each kind."""
    found = {}
    for module in (pz, pz.inference, pz.kernels, pz.datasets):
        for name in module.__all__:
            own = getattr(module, name)
            if inspect.isclass(own) and issubclass(own, Exception):
                found[name] = {base.__name__: True for base in own.__mro__}
            elif not inspect.ismodule(own):
                found[f"{module.__name__}.{name}"] = signature(own)
    models = {name: getattr(pz, name)() for name in MODELS}
    assert all(map(dataclasses.is_dataclass, models.values()))
    objects = models | results | _samplers() | {"Correlation": pz.kernels.Correlation()}
    found |= {name: members(own) for name, own in objects.items()}
    found |= {f"{name}.numpyro_model": signature(own.numpyro_model) for name, own in models.items()}
    return found | {f"probzoo {name}": _flags(command) for name, command in app.commands.items()}


def new_demands(then, now, where=""):
    """Arguments and flags that have been added, and that an old program would have to give."""
    for name, own in now.items():
        if isinstance(own, dict) and name in then:
            yield from new_demands(then[name], own, f"{where}/{name}")
        elif isinstance(own, dict) and own.get("required") is True:
            yield f"{where}/{name} is new and required"
