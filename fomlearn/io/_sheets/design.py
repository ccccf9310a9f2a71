"""Read the columns of a sample sheet that describe the design: roles, groups, days, dilutions."""

import re
from collections import Counter

import numpy as np

from fomlearn._core.typing import Array
from fomlearn._core.warnings import warn
from fomlearn.exceptions import AmbiguityWarning
from fomlearn.io._sheets.lookup import Column, Lookup
from fomlearn.io._text.content import quoted
from fomlearn.io._text.labels import meaning
from fomlearn.io._text.names import name_key, split_replicate
from fomlearn.io._text.quantities import dilution_factor

_ROLES = {
    "standard": r"(cal\w* )?(standard|std)s?|cal|calib|calibration|calibrator|calibrant|train\w*",
    "blank": r"(\w+ )?(blank|blk)s?",
    "validation": r"val|validation( \w+)?|[lmh]?qc( \w+)?|quality control|control|check( \w+)?"
    r"|spiked?( sample)?|crm|[ic]cv",
    "unknown": r"unknowns?|unk|unknown sample",
    "sample": r"samples?|test( sample)?",  # validation samples if their concentrations are given
}
_TIME_OF_DAY = re.compile(r"[ T]\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[AP]M)?$", re.IGNORECASE)


def _text(item: float | str) -> str:
    if isinstance(item, str):
        return item
    return "" if np.isnan(item) else str(item).removesuffix(".0")


def _take(columns: list[Column], kind: str) -> Column | None:
    """Remove from ``columns`` the one with this meaning, and return it."""
    found = [c for c in columns if meaning(c.label) == kind and any(map(_text, c.items))]
    found = [c for c in found if c.label.casefold() == kind] or found
    if len(found) > 1:
        raise ValueError(
            f"the columns {quoted([c.label for c in found])} could each give the {kind}. Label "
            f"the right one {kind!r}, and no other."
        )
    if found:
        columns[:] = [column for column in columns if column is not found[0]]
    return found[0] if found else None


def _role(text: str) -> str | None:
    words = " ".join(re.findall(r"[^\W\d_]+", text.casefold()))
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, words)), None)


def stated_roles(columns: list[Column], names: list[str]) -> list[str] | None:
    """The role that the sheet gives each sample ("" for none), or None if it has no such column."""
    # A column called "type" or "class" may as well list kinds of wheat.
    candidates = [
        column
        for column in columns
        if column.label.casefold() == "role"
        or (
            meaning(column.label) in ("role", "group")
            and any(_role(_text(item)) in ("standard", "validation") for item in column.items)
            and (
                meaning(column.label) == "role"
                or not re.search(r"\d", "".join(map(_text, column.items)))
            )
        )
    ]
    if not candidates:
        return None
    column = min(candidates, key=lambda c: c.label.casefold() != "role")
    columns[:] = [other for other in columns if other is not column]
    for name, text in zip(names, map(_text, column.items)):
        if text and _role(text) is None:
            raise ValueError(
                f"the role of {name!r} is {text!r}. Write standard, blank, validation or unknown."
            )
    return [_role(_text(item)) or "" for item in column.items]


def find_days(columns: list[Column], names: list[str], lookup: Lookup) -> Array | None:
    column = _take(columns, "day")
    if column is None:
        return None
    days = [_TIME_OF_DAY.sub("", _text(item)) for item in column.items]
    first: dict[str, str] = {}  # 1/2/2026 is the same day as 01/02/2026
    days = [first.setdefault(re.sub(r"(?<!\d)0+(?=\d)", "", day), day) for day in days]
    lacking = [name for name, day, row in zip(names, days, lookup.found) if row and not day]
    if lacking:
        raise ValueError(f"{column.label!r} is empty for {quoted(lacking)}. Fill it in every row.")
    return np.array(days)


def find_dilutions(columns: list[Column], names: list[str], decimal: str | None) -> Array:
    column = _take(columns, "dilution")
    factors = np.ones(len(names))
    for i, item in enumerate(column.items if column else []):
        if _text(item):
            factors[i] = dilution_factor(item, decimal) if isinstance(item, str) else item
            if not factors[i] > 0:
                raise ValueError(
                    f"the dilution of {names[i]!r} is {_text(item)!r}. Write the factor, such as "
                    "10 for a tenfold dilution, or leave the cell empty."
                )
    if (factors < 1).any():
        warn(
            f"The dilution of {quoted(np.array(names)[factors < 1].tolist())} is below 1, which "
            "means that the sample was concentrated. For a tenfold dilution write 10, not 0.1.",
            AmbiguityWarning,
        )
    return factors


def find_groups(
    names: list[str], lookup: Lookup, columns: list[Column], identity: Array, named: bool
) -> list[str]:
    """A label for each reading that those of one solution share.

    Readings whose rows of ``identity`` differ are never of one solution. ``named`` is False if the
    names only number the rows.
    """
    labels = [row or name for name, row in zip(names, lookup.found)]
    rows = [repr(row) for row in identity.tolist()]
    explicit = _take(columns, "group")
    if explicit is None and re.match("file|data|spectrum", lookup.name_label, re.IGNORECASE):
        samples = [
            c for c in columns if re.fullmatch(r"sample.?(name|id)?", c.label, re.IGNORECASE)
        ]
        explicit = samples[0] if samples else None
        columns[:] = [column for column in columns if column is not explicit]
    replicate = _take(columns, "replicate")
    numbers = [_text(item) for item in replicate.items] if replicate else []
    # A column that counts through the whole sequence numbers injections, not replicates.
    numbered = len(set(numbers)) < len(numbers)
    if explicit is not None:
        labels = [_text(item) or label for item, label in zip(explicit.items, labels)]
    elif numbered and not named:
        labels = _by_numbers(names, rows, numbers)
    else:
        for i, label in enumerate(labels):
            parts = split_replicate(name_key(label))
            # "std1_2" is a replicate of "std1", but "std_2" may be the second standard.
            known = not np.isnan(identity[i]).any()
            if parts and (
                parts[2]
                or (numbered and parts[1] == name_key(numbers[i]))
                or (known and parts[0][-1].isdigit() and not parts[0].isdecimal())
            ):
                labels[i] = (
                    label[: len(parts[0])] if label.casefold().startswith(parts[0]) else parts[0]
                )
    keys = [(name_key(label), row) for label, row in zip(labels, rows)]
    first = {key: i for i, key in reversed([*enumerate(keys)])}
    uses = Counter(label for label, _ in first)
    groups: dict[tuple[str, str], str] = {}
    for key, i in sorted(first.items(), key=lambda pair: pair[1]):
        label = labels[i] if uses[key[0]] == 1 else lookup.found[i] or names[i]
        groups[key] = label if label not in groups.values() else f"{label} ({i + 1})"
    return [groups[key] for key in keys]


def _by_numbers(names: list[str], rows: list[str], numbers: list[str]) -> list[str]:
    """Label nameless readings. A solution ends where a replicate's number comes round again."""
    current: dict[str, tuple[str, set[str]]] = {}
    labels = []
    for name, row, number in zip(names, rows, numbers):
        if row not in current or number in current[row][1]:
            current[row] = name, set()
        current[row][1].add(number)
        labels.append(current[row][0])
    return labels
