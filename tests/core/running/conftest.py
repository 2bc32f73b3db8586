import sys

import pytest


@pytest.fixture
def replace_everywhere(monkeypatch):
    """Replace a function in each module of probzoo that has imported it so far."""

    def replace(function, other):
        for name, module in list(sys.modules.items()):
            if name.startswith("probzoo.") and vars(module).get(function.__name__) is function:
                monkeypatch.setattr(module, function.__name__, other)

    return replace
