"""Compare sample names as people mean them."""

import re
import unicodedata
from collections.abc import Collection
from functools import lru_cache

_SUFFIX = re.compile(
    r"\.(csv|tsv|txt|dat|asc|prn|xlsx?|j?dx|jcm|jcamp|spc|spa?|cdf|nc|mat|uv|d|ch|ms|arw|raw|xy|dpt"
    r"|t[tra]t|jws|wdf|lcd|gcd|[bd]sw|fd[s3]|mzml|opus)$"
)
_MARKED = re.compile(r"(.+?)(?:[ _-]+(?:rep|replicate|r|inj|injection|#)[ _-]?(\d+)| ?\((\d+)\))")
_NUMBERED = re.compile(r"(.+?)[ _-]+(0*\d{1,2}|[a-f])|(.*\d)([a-f])")


@lru_cache(maxsize=100_000)
def name_key(name: str) -> str:
    """A sample name without what spreadsheets and file systems do to it."""
    key = _SUFFIX.sub("", " ".join(unicodedata.normalize("NFC", name).casefold().split()))
    return str(int(key.partition(".")[0])) if re.fullmatch(r"\d+(\.0)?", key) else key


def with_solutions(keys: Collection[str]) -> set[str]:
    """These names, and those of the solutions that they may be replicates of."""
    return {*keys, *(parts[0] for key in keys if (parts := split_replicate(key)))}


def split_replicate(key: str) -> tuple[str, str, bool] | None:
    """A name such as ``"std1_2"`` as that of its solution and the label of its replicate.

    The third item says whether the ending is marked as a replicate, as in ``"std1_rep2"``.
    """
    for pattern in (_MARKED, _NUMBERED):
        if match := pattern.fullmatch(key):
            stem, label = filter(None, match.groups())
            return name_key(stem), name_key(label), pattern is _MARKED
    return None
