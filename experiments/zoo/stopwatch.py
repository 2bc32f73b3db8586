"""Time one model's stages in this process. It uses public names alone, so it runs on any release."""

import json
import pickle
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax

_WARM_SECONDS = 1.0  # a quick stage is repeated for this long


@contextmanager
def compilations() -> Iterator[list[str]]:
    """A list that gets an item for each program that XLA compiles, or takes from its persistent cache."""
    seen: list[str] = []

    def listen(event: str, duration: float, **_: Any) -> None:
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def _stages(name: str, settings: dict[str, Any], data: Any, less: Any) -> dict[str, list[float]]:
    """The cold `fit` includes importing the model. `use` is a summary, a table and any prediction."""
    import probzoo

    def use(fit: Any) -> None:
        fit.summary(), fit.table()
        if hasattr(fit, "predict"):
            fit.predict(data[0][:200])

    def timed(call: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, tuple[float, int]]:
        with compilations() as seen:
            began = time.perf_counter()
            return call(*arguments, **options), (time.perf_counter() - began, len(seen))

    def fit_and_use() -> dict[str, tuple[float, int]]:
        fit, cost = timed(lambda: getattr(probzoo, name)(**settings).fit(*data))
        return {"fit": cost, "use": timed(use, fit)[1]}

    def sample() -> dict[str, tuple[float, int]]:
        model = getattr(probzoo, name)(**settings)
        return (
            {"sample": timed(model.sample, *less, draws=300, chains=2)[1]} if hasattr(model, "sample") else {}
        )

    found = {}
    for work in (fit_and_use, sample):
        cold, began, warm = work(), time.perf_counter(), []
        while cold and time.perf_counter() < began + _WARM_SECONDS:
            warm.append(work())
        for stage, (seconds, count) in cold.items():
            found[stage] = [seconds, min(own[stage][0] for own in warm), count]
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(_stages(*pickle.loads(Path(sys.argv[1]).read_bytes()))))
