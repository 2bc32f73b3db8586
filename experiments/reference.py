"""The API reference, from signatures and docstrings. So a change to the public names shows in the docs."""

import dataclasses
import inspect
from collections.abc import Iterable
from typing import Any

import probzoo as pz
from probzoo.core.catalogue import RESULTS, result_class
from probzoo.core.posterior import Posterior
from probzoo.core.prediction import Prediction
from probzoo.core.result import Result

_EVERYWHERE = {"seed", "progress", "device", "precision", "executor"}


def tables() -> dict[str, str]:
    shared = [
        _class("A fit or a posterior", Result),
        _class("A posterior", Posterior, Result),
        _class("A prediction", Prediction),
    ]
    functions = [
        f"### `{module.__name__}`\n\n"
        + _table((name, own) for name in module.__all__ if _is_plain(own := getattr(module, name)))
        for module in (pz, pz.inference, pz.kernels, pz.datasets)
    ]
    sampled = _class("The result of `run_pop_samc`", result_class("samc.posterior"), Posterior)
    sampler = _class(
        "The sampler from `pop_samc`, `samc` or `metropolis`", pz.inference.population.SAMCSampler
    )
    return {
        "api.results": "\n\n".join(shared),
        "api.models": "\n\n".join(
            _model(kind.removesuffix(".fit")) for kind in RESULTS if kind.endswith(".fit")
        ),
        "api.functions": "\n\n".join([*functions, sampled, sampler]),
    }


def _model(command: str) -> str:
    fit = result_class(f"{command}.fit")
    model = getattr(pz, fit.__annotations__["model"])
    members = [
        (model.__name__, model),
        *(
            (name, getattr(model, name))
            for name in _names(model)
            if hasattr(model, name) and name not in _fields(model)
        ),
    ]
    parts = [f"### [`{model.__name__}`]({command}.md)", _table(members), _members("Its fit", fit, Result)]
    if f"{command}.posterior" in RESULTS:
        parts.append(_members("Its posterior", result_class(f"{command}.posterior"), Posterior))
    return "\n\n".join(parts)


def _class(title: str, kind: type, base: type = object) -> str:
    return f"### {title}\n\n{_members('It', kind, base)}"


def _members(subject: str, kind: type, base: type) -> str:
    """Those that `base` lacks, or takes other arguments for."""
    values, described = [], []
    for name in _names(kind):
        own = None if name in _fields(kind) else getattr(kind, name)
        if name in _names(base) and (own is None or _call(name, own) == _call(name, getattr(base, name))):
            continue
        (described if own is not None and (callable(own) or own.__doc__) else values).append((name, own))
    names = ", ".join(f"`{name}`" for name, _ in values)
    opening = f"{subject} has {names}{', and:' if described else '.'}" if values else f"{subject} has:"
    return opening + f"\n\n{_table(described)}" * bool(described)


def _table(members: Iterable[tuple[str, Any]]) -> str:
    rows = [f"| `{_call(name, own)}` | {_summary(own)} |" for name, own in members]
    return "\n".join(["| Name | Meaning |", "| --- | --- |", *rows])


def _call(name: str, own: Any) -> str:
    if not callable(own) or (inspect.isclass(own) and issubclass(own, Exception)):
        return name
    skipped = {"self"} | (_EVERYWHERE if name in ("fit", "sample") else set())
    given = inspect.signature(own).parameters.values()
    kept = [
        part.replace(
            annotation=part.empty,
            default=... if isinstance(part.default, pz.inference.Proposal) else part.default,
        )
        for part in given
        if part.name not in skipped
    ]
    return f"{name}{inspect.Signature(kept)}".replace("Ellipsis", "...")


def _summary(own: Any) -> str:
    return " ".join((inspect.getdoc(own) or "").partition("\n\n")[0].split()).replace("|", r"\|")


def _is_plain(own: Any) -> bool:
    return not inspect.ismodule(own) and not hasattr(own, "numpyro_model")


def _fields(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []


def _names(kind: type) -> list[str]:
    return sorted(name for name in {*_fields(kind), *dir(kind)} if not name.startswith("_"))
