"""Saving a fit whose fields are a model, its data and plain values."""

from dataclasses import asdict, fields
from typing import Any

from probzoo.core.storage import Record


def record_of(fit: Any) -> Record:
    """Each field under its name, less any leading underscore. So renaming a field changes the format."""
    record = {field.name.lstrip("_"): getattr(fit, field.name) for field in fields(fit)}
    return record | {"model": asdict(fit.model), "data": dict(vars(fit._data))}


def fields_of(kind: Any, record: Record, model: Any, data: Any) -> Record:
    found = {field.name: record[field.name.lstrip("_")] for field in fields(kind)}
    return found | {
        "model": model(**record["model"]),
        "_data": data(**record["data"]),
        "notes": tuple(record["notes"]),
    }
