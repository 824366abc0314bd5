"""Keeps credentials out of names and messages."""

import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

_PUBLIC_OPTIONS = {"endpoint_url", "region_name", "profile", "project", "host", "account_name"}
# Azure's container@account is no credential, nor is an @ in a path.
_USER = re.compile(r"\b(?!abfs|az:|wasb)(\w+://)([^/?]*|[^/?]*:[^?]*)@")


def public(url: str) -> str:
    """Without its user, password and query."""
    return _USER.sub(r"\1", url).partition("?")[0]


def scrubbed(text: str, url: str, options: Mapping[str, Any]) -> str:
    secrets = list(_secrets(options))
    if "://" in url:
        secrets += re.findall(r"://[^:/?]*:([^?]*)@", url)
        secrets += re.findall(r"[?&][^=&]*=([^&]{4,})", url)
        secrets += [v for k, v in os.environ.items() if re.match("AWS_.*(KEY|TOKEN)", k)]
    for secret in sorted(filter(None, secrets), key=len, reverse=True):
        text = text.replace(secret, "***")
    return text


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for key, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and key not in _PUBLIC_OPTIONS:
            yield value
