"""The one error and the one warning that the library addresses to its user."""

from collections.abc import Iterable
from difflib import get_close_matches


class AphynityError(ValueError):
    """Something that the user can put right. The message names the cause and the remedy.

    Example:
        >>> try:
        ...     result.forecast([1.0], [0.0, 1.0], inputs=[0.0, 0.0])
        ... except ap.AphynityError as error:
        ...     print(error)
        x0 has shape (1,), but (2,) was expected.
    """


class AphynityWarning(UserWarning):
    """A result was produced, but there is a reason to doubt it.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=ap.AphynityWarning):
        ...     states = result.forecast([1.0, 0.0], [0.0, 1.0], inputs=[0.0, 0.0])
    """


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> AphynityError:
    """The error for a name that is not among the valid ones."""
    names = list(valid)
    close = get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    expected = f"Expected one of: {', '.join(names)}." if names else "There are none."
    return AphynityError(f"Unknown {kind} {name!r}. {expected}{hint}")
