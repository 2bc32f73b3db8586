"""Every public function says what it takes and gives, and every public class has an example that runs."""

import doctest
import inspect
import re

import numpy as np
import pytest

import probzoo as pz
from probzoo.core.catalogue import RESULTS, result_class
from probzoo.core.prediction import Prediction

LISTED = [getattr(module, name) for module in (pz, pz.inference, pz.kernels) for name in module.__all__]
CLASSES = [
    *(own for own in LISTED if inspect.isclass(own) and not issubclass(own, Exception)),
    *map(result_class, RESULTS),
    type(pz.inference.metropolis(abs, abs)),
    Prediction,
]


def functions():
    found = {own.__name__: own for own in LISTED if callable(own) and not inspect.isclass(own)}
    for kind in CLASSES:
        found[kind.__name__] = kind
        for name, own in inspect.getmembers(kind, inspect.isfunction):
            if not name.startswith("_") and own.__module__.startswith("probzoo"):
                found[f"{kind.__name__}.{name}"] = own
    return found


def section(function, title):
    """A method's own docstring counts, and that of the method that it overrides only if it has none."""
    found = re.search(rf"^{title}:\n((?:    .*\n?|\n)+)", inspect.getdoc(function) or "", re.MULTILINE)
    return found[1] if found else ""


@pytest.mark.parametrize(("name", "function"), functions().items(), ids=functions())
def test_arguments_and_result_are_documented(name, function):
    signature, is_class = inspect.signature(function), inspect.isclass(function)
    listed = re.findall(
        r"^    (\w[\w, ]*):", section(function, "Args") + section(function, "Attributes"), re.M
    )
    documented = {word for line in listed for word in line.split(", ")}
    taken = {own for own in signature.parameters if own != "self" and not own.startswith("_")}
    if is_class and hasattr(function, "save"):  # users never make a result, and its base has the rest
        taken -= {"converged", "notes", "draws", "fit", "model"}
        documented &= taken
    assert documented == taken
    if not is_class and signature.return_annotation is not None:
        assert section(function, "Returns").strip()


@pytest.mark.parametrize("kind", CLASSES, ids=lambda kind: kind.__name__)
def test_example_runs(kind):
    example = doctest.DocTestParser().get_doctest(kind.__doc__, {"pz": pz, "np": np}, kind.__name__, None, 0)
    assert any(own.want for own in example.examples), "it needs an example that shows a result"
    assert not doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed
