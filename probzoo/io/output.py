"""Results as CSV and JSON."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

# A cell can also begin after a semicolon, tab or line end, for spreadsheets that split on those.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")
_PLAIN_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")


def write_csv(frame: pd.DataFrame, target: Any) -> None:
    """Write the index and the columns. Text that a spreadsheet would run gets a leading apostrophe."""
    frame = frame.reset_index()
    for name in frame:
        if frame[name].dtype.kind not in "biufmM":
            frame[name] = frame[name].map({text: _inert(str(text)) for text in frame[name].unique()})
    # A file is marked as UTF-8 only if it needs to be, since Excel otherwise assumes a code page.
    texts = [
        *frame.columns,
        *(text for name in frame if frame[name].dtype.kind == "O" for text in frame[name].unique()),
    ]
    encoding = "utf-8" if all(text.isascii() for text in texts) else "utf-8-sig"
    header = [_inert(name) for name in frame.columns]
    frame.to_csv(target, header=header, index=False, lineterminator="\n", encoding=encoding)


def write_json(content: dict[str, Any], path: Path) -> None:
    text = json.dumps(content, indent=2, default=_plain, allow_nan=False, ensure_ascii=False)
    path.write_text(text + "\n", encoding="utf-8", errors="backslashreplace")


def _inert(text: str) -> str:
    return text if _PLAIN_NUMBER.fullmatch(text) else _FORMULA_START.sub(r"\1'", text)


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return value.reset_index().to_dict("records")
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, pd.Timestamp | pd.Timedelta | type(pd.NaT)):
        return value.isoformat()
    raise TypeError(f"{type(value).__name__} cannot be written as JSON")
