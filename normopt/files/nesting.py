"""The limit on how deeply a file's content may nest. The readers recurse, and some would overflow the stack."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from typing import Any

from normopt.errors import InvalidProblemError

MAX_DEPTH = 100
# This matches a bracket, or a whole string, in which brackets do not count.
_JSON_TOKEN = re.compile(r'"(?:[^"\\]++|\\.)*+"?|([\[{])|([\]}])', re.DOTALL)


def require_shallow(depth: int, source: str) -> None:
    if depth > MAX_DEPTH:
        raise InvalidProblemError(
            f"{source} has content that is nested too deeply, above the limit of {MAX_DEPTH} levels. Save only what "
            "is needed to a new file."
        )


def read_json(text: str, source: str, object_hook: Callable[[dict[str, Any]], Any] | None = None) -> Any:
    """Parse JSON, after checking that it is not nested too deeply."""
    depth = 0
    for token in _JSON_TOKEN.finditer(text):
        opening, closing = token.groups()
        depth += bool(opening) - bool(closing)
        require_shallow(depth, source)
    return json.loads(text, object_hook=object_hook)
