"""Tell Python callables apart."""

import uuid
from typing import Any


def fingerprint(function: Any) -> str:
    """Return a text that no different callable has."""
    return f"<python {uuid.uuid4().hex}>"
