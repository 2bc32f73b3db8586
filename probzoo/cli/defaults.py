"""A model's defaults, for --help. They are read from its source, since importing it would import JAX."""

import ast
from functools import cache
from pathlib import Path
from typing import Any

from probzoo.core.catalogue import MODELS


@cache
def defaults_of(model: str) -> dict[str, Any]:
    """Of its fields, and of the keyword-only arguments of `fit` and `sample`, by name."""
    module = f"probzoo.models.{MODELS[model]}.model"
    members = next(
        node.body for node in _statements(module) if isinstance(node, ast.ClassDef) and node.name == model
    )
    found: dict[str, ast.expr | None] = {}
    for member in members:
        match member:
            case ast.AnnAssign(target=ast.Name(name)) if not name.startswith("_"):
                found[name] = member.value
            case ast.FunctionDef(name="fit" | "sample", args=signature):
                found |= zip((own.arg for own in signature.kwonlyargs), signature.kw_defaults, strict=True)
    return {name: _value(node, module) for name, node in found.items() if node is not None}


@cache
def _statements(module: str) -> list[ast.stmt]:
    return ast.parse(Path(__file__).parents[2].joinpath(f"{module.replace('.', '/')}.py").read_bytes()).body


def _value(node: ast.expr, module: str) -> Any:
    """Of a literal, or of a name for one that the module assigns or imports."""
    if isinstance(node, ast.Name):
        for statement in _statements(module):
            match statement:
                case ast.Assign(targets=[ast.Name(node.id)]):
                    return _value(statement.value, module)
                case ast.ImportFrom(module=str(home)) if node.id in [own.name for own in statement.names]:
                    return _value(node, home)
    return ast.literal_eval(node)
