"""A model's tests run together on one worker, which then traces and compiles that model once."""

import re

import pytest

from probzoo.core.catalogue import MODELS, RESULTS

# A test belongs to the first model whose command, folder or class its folder or its parameters name.
_COMMANDS = {module.split(".")[1]: kind.split(".")[0] for kind, (module, _) in RESULTS.items()}
_NAMES = {name: folder for model, folder in MODELS.items() for name in (model, folder, _COMMANDS[folder])}
_NAMES |= {name: module.split(".")[1] for module, name in RESULTS.values() if module.startswith("models")}
_NAMED = re.compile(rf"(?:models/|\[)({'|'.join(sorted(_NAMES, key=len, reverse=True))})\b")


def group_by_model(items):
    """Other tests are grouped by file. They come last, when the cache already holds most of their code."""
    groups = {}
    for item in items:
        named = _NAMED.search(item.nodeid)
        group = (0, _NAMES[named[1]]) if named else (1, item.nodeid.partition("::")[0])
        item.add_marker(pytest.mark.xdist_group(group[1]))
        groups.setdefault(group, []).append(item)
    items[:] = [item for group in sorted(groups) for item in groups[group]]
