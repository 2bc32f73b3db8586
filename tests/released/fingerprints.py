"""Small JSON stand-ins for any value that the library returns, and their comparison."""

import numpy as np
import pandas as pd

_SHOWN = 12  # values of a larger array. Two weighted sums cover the rest


def fingerprint(value):
    if isinstance(value, pd.DataFrame):
        columns = {str(name): fingerprint(column.to_numpy()) for name, column in value.items()}
        return {"index": fingerprint(value.index), "columns": columns}
    if isinstance(value, pd.Series):
        return {"index": fingerprint(value.index), "series": fingerprint(value.to_numpy())}
    if isinstance(value, pd.Index):
        levels = [value.get_level_values(n).to_numpy() for n in range(value.nlevels)]
        return {"names": list(value.names), "levels": fingerprint(levels)}
    if isinstance(value, np.ndarray):
        return _of_array(value)
    if isinstance(value, dict) or hasattr(value, "_asdict"):
        items = value.items() if isinstance(value, dict) else value._asdict().items()
        return {str(name): fingerprint(own) for name, own in items}
    if isinstance(value, list | tuple):
        return [fingerprint(own) for own in value]
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    assert type(value).__module__.startswith("probzoo"), f"no fingerprint for {type(value)}"
    if hasattr(value, "save"):
        return {"repr": repr(value), "summary": fingerprint(value.summary())}
    fields = {name: own for name, own in vars(value).items() if not name.startswith("_")}
    return fingerprint(fields | ({"table": value.table()} if hasattr(value, "table") else {}))


def _of_array(array):
    flat = array.ravel()
    shown = flat[np.unique(np.linspace(0, flat.size - 1, min(flat.size, _SHOWN)).astype(int))]
    if array.dtype.kind not in "biuf":
        return {"shape": list(array.shape), "shown": [str(item) for item in shown]}
    found = {"shape": list(array.shape), "kind": array.dtype.kind, "shown": shown.tolist()}
    if flat.size <= _SHOWN:
        return found
    finite, weights = np.nan_to_num(flat.astype(float), posinf=0, neginf=0), 2 + np.cos(np.arange(flat.size))
    sums = [float(weights @ np.maximum(sign * finite, 0)) for sign in (1, -1)]
    return found | {"sums": sums, "missing": int(np.count_nonzero(~np.isfinite(flat)))}


def differences(then, now, rtol, where=""):
    """What `now` has lost or changed. It may have gained keys."""
    if isinstance(then, dict) and isinstance(now, dict):
        for name in then:
            if name in now:
                yield from differences(then[name], now[name], rtol, f"{where}/{name}")
            else:
                yield f"{where}/{name} is gone"
        if where.endswith("/columns") and [name for name in now if name in then] != list(then):
            yield f"{where} are in another order"
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        for number, pair in enumerate(zip(then, now, strict=True)):
            yield from differences(*pair, rtol, f"{where}[{number}]")
    elif isinstance(then, float) and isinstance(now, float):
        if not np.isclose(now, then, rtol=rtol, atol=1e-10, equal_nan=True):
            yield f"{where} was {then!r}, and is {now!r}"
    elif type(then) is not type(now) or then != now:
        yield f"{where} was {then!r:.200}, and is {now!r:.200}"
