"""Progress bars, on standard error."""

import sys

from tqdm import tqdm


def progress_bar(description: str, total: int | None, show: bool | None) -> tqdm:
    """With `show=None`, the bar appears in a terminal or a notebook, once the work has taken a second."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        desc=description,
        total=total,
        unit=" steps",
        disable=not (watched if show is None else show),
        delay=0 if show else 1,
        leave=False,
    )
