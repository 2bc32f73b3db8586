"""Treatment and control samples, from the columns of one file or from a file for each."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from functools import reduce
from pathlib import Path

import pandas as pd

from probzoo.core.errors import InputError, warn
from probzoo.core.labels import unused, words_of
from probzoo.io.cells import name_key
from probzoo.io.options import ReadOptions, TrackOptions
from probzoo.io.table import MAX_LISTED
from probzoo.io.tracks import PLACES, POOLED, TrackFile, alike_places, in_genome_order

_CONTROLS = {"control", "controls", "ctrl", "ctl", "input", "mock", "untreated", "reference", "wt"}
_CONTROLS |= {"healthy", "normal"}
_TREATMENTS = {"treatment", "treatments", "treated", "treat", "trt", "ip", "chip"}
_TREATMENTS |= {"case", "tumour", "tumor", "cancer"}
_LABELS = {"gene", "id", "probe", "name", "symbol", "clone", "spot", "subject", "transcript", "feature"}

Samples = dict[str, tuple[TrackFile, str]]  # by the name that the user knows: its file, and its name there


def read_samples(
    sources: Sequence[str],
    patterns: tuple[Sequence[str], Sequence[str]],
    label: str | None,
    options: TrackOptions,
    reading: ReadOptions,
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """`patterns` name the treatments and the controls. A lone column is a treatment without a control."""
    files = [TrackFile.read(source, options, reading) for source in sources]
    samples = _samples(files)
    groups = _groups(samples, patterns)
    if shared := set(groups[0]) & set(groups[1]):
        raise InputError(f"{min(shared)!r} is both a treatment and a control. Name each sample once.")
    chosen = {f"sample {number}": samples[name] for number, name in enumerate([*groups[0], *groups[1]])}
    labels = [
        _labels(file, label, [own for source, own in chosen.values() if source is file]) for file in files
    ]
    by_label = all(file.places.columns.empty for file in files) and all(own is not None for own in labels)
    first = labels[0] if by_label or len(files) == 1 else None
    label = None if first is None else unused(str(first.name), [*PLACES, *chosen])
    frames, all_places = [], [file.places for file in files] if by_label else alike_places(files)
    for file, places, own in zip(files, all_places, labels, strict=True):
        keys = places.assign(**{label: own[places.index]}) if label and own is not None else places
        repeats = keys.groupby(list(keys), dropna=False).cumcount() if len(files) > 1 else 0
        columns = {key: file.column(name) for key, (source, name) in chosen.items() if source is file}
        frames.append(keys.assign(**{"repeat ": repeats}, **columns))
    joined = reduce(lambda left, right: left.merge(right, how="outer"), frames).drop(columns="repeat ")
    if len(joined) > 1.5 * max(map(len, frames)):  # two equal files then share under half of their rows
        warn("Most rows are missing from some of the files. Do they share their probes and their first base?")
    joined = in_genome_order(joined, label)[list(chosen)].set_axis([*groups[0], *groups[1]], axis=1)
    return joined[groups[0]], joined[groups[1]] if groups[1] else None


def _samples(files: Sequence[TrackFile]) -> Samples:
    """Among several files, one with a single column of measurements lends that its own name."""
    samples: Samples = {}
    for file in files:
        names = [name for name in file.measurements if not _is_label(name)]
        names = names[1:] if len(names) > 1 and names[0] == POOLED else names
        if empty := [n for n in file.spare if file.table.is_named(n) and file.table.is_empty(n)]:
            warn(f"{file.table.source}: left out {file.table.listed(empty)}, which has no values.")
        stem = Path(file.table.source.removesuffix(".gz")).stem
        for name in names:
            key = stem if len(files) > 1 and len(names) == 1 else name
            key = f"{stem}: {name}" if key in samples else key
            if key in samples:
                raise InputError(
                    f"Two samples are called {key!r}. Give each file once, and under its own name."
                )
            samples[key] = file, name
    if not samples:
        raise InputError(f"{files[0].table.source} has no column of measurements.")
    return samples


def _groups(samples: Samples, patterns: tuple[Sequence[str], Sequence[str]]) -> tuple[list[str], list[str]]:
    """What the user did not name is found by its name, or is the one numbered series that is left."""
    given = [[name for text in own for name in _matching(samples, text)] for own in patterns]
    if len(samples) == 1 and not given[1]:
        return list(samples), []
    groups = []
    for own, words, other in zip(given, (_TREATMENTS, _CONTROLS), given[::-1], strict=True):
        known = [name for name in samples if name not in other and _names_group(name, words)]
        groups.append(list(dict.fromkeys(own)) or known)
    rest = [name for name in samples if name not in groups[0] + groups[1]]
    series = [name for name in rest if re.search(r"\d$", name)] or rest
    for own, other in (groups, groups[::-1]):
        if not own and other and len(set(map(_stem, series))) == 1:
            own += series
    if not groups[0] or not (groups[1] or given[0]):
        listed = _listed(samples) + ", ..." * (len(samples) > MAX_LISTED)
        raise InputError(f"Say which samples are which, with --treatment and --control. There are {listed}.")
    return sorted(groups[0]), sorted(groups[1])  # so that the order of a file's columns never matters


def _matching(samples: Samples, text: str) -> list[str]:
    """By name, by file, by name without its number, by wildcards, or by column number; or a list of such."""
    tests = (
        lambda name, file: text in (name, file.table.source),
        lambda name, file: name_key(text) == name_key(name) and not set(text) & set("*?,"),
        lambda name, file: name_key(text) == _stem(name) and not set(text) & set("*?,"),
        lambda name, file: fnmatchcase(name.casefold(), text.casefold()),
        lambda name, file: text.isdecimal() and file.table.names[int(text) - 1 : int(text)] == [name],
    )
    for test in tests:
        if found := [name for name, (file, _) in samples.items() if test(name, file)]:
            return found
    if "," in text:
        return [name for part in text.split(",") for name in _matching(samples, part.strip())]
    raise InputError(f"No sample matches {text!r}. There are {_listed(samples)}.")


def _listed(samples: Samples) -> str:
    return ", ".join(map(repr, list(samples)[:MAX_LISTED]))


def _stem(name: str) -> str:
    return re.sub(r"(rep(licate)?)?\d+$", "", name_key(name))


def _names_group(name: str, words: set[str]) -> bool:
    """`control_2` and `liver control 2` do; a flag such as `positive_control` does not."""
    own = words_of(name)
    return bool(words & set(own if re.search(r"\d", name) else own[:1]))


def _is_label(name: str) -> bool:
    return bool(_LABELS & set(words_of(name))) and not re.search(r"\d", name)


def _labels(file: TrackFile, wanted: str | None, chosen: list[str]) -> pd.Index | None:
    """The column that was asked for, or else the first that is named like one or holds text."""
    table = file.table
    if wanted is not None:
        return table.labels(table.find(wanted))
    spare = [n for n in file.spare if table.names[n] not in chosen and not table.is_empty(n)]
    found = [n for n in spare if _is_label(table.names[n])] or [n for n in spare if not table.numeric[n]]
    if not found:
        return None
    return table.labels(found[0]).rename(table.names[found[0]] if table.is_named(found[0]) else "id")
