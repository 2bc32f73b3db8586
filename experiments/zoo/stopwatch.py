"""Time the stages named on standard input. It uses public names alone, so it runs on any release."""

import json
import pickle
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax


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


def _laps(name: str, settings: dict[str, Any], data: Any, less: Any) -> Iterator[tuple[float, int]]:
    """The first `fit` includes importing the model. `use` is a summary, a table and any prediction."""
    import probzoo

    for stage in map(str.strip, sys.stdin):
        with compilations() as seen:
            began, model = time.perf_counter(), getattr(probzoo, name)(**settings)
            if stage == "fit":
                fit = model.fit(*data)
            elif stage == "sample":
                model.sample(*less, draws=300, chains=2)
            else:
                fit.summary(), fit.table()
                if hasattr(fit, "predict"):
                    fit.predict(data[0][:200])
            yield time.perf_counter() - began, len(seen)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    task = pickle.loads(Path(sys.argv[1]).read_bytes())
    print(flush=True)
    for lap in _laps(*task):
        print(json.dumps(lap), flush=True)
