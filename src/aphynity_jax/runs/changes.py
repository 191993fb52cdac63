"""What differs between a stored record and a new one, for a refusal to name."""

from typing import Any


def changes(old: Any, new: Any, name: str = "") -> list[str]:
    """Each difference between two records, in words."""
    if isinstance(old, dict) and isinstance(new, dict):
        return [
            change
            for key in {**old, **new}
            for change in changes(old.get(key), new.get(key), f"{name}.{key}" if name else key)
        ]
    if old == new:
        return []
    if isinstance(old, dict) or isinstance(new, dict):
        return [f"{name} was {'added' if old is None else 'removed' if new is None else 'changed'}"]
    if name.startswith("code."):
        return [f"the code of the {name.removeprefix('code.')} changed"]
    if name.endswith(".values") or len(f"{old}{new}") > 120:
        return [f"{name} changed"]
    return [f"{name} was {old!r} and is now {new!r}"]
