"""Where the package keeps what it can make again."""

import os
from pathlib import Path


def cache_folder() -> Path:
    """$APHYNITY_CACHE, or else `aphynity` in the XDG cache folder."""
    if chosen := os.environ.get("APHYNITY_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "aphynity"
