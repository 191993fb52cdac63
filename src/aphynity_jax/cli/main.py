"""The `aphynity` command, and what every command of the project starts with."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any, NoReturn

from aphynity_jax import __version__
from aphynity_jax.cli.runtime import mend_compilation_cache
from aphynity_jax.errors import AphynityError, AphynityWarning

# Each is a module here with `configure(parser)` and `run(args)`, that imports JAX only in `run`.
_COMMANDS = (
    "example",
    "inspect",
    "fit",
    "sweep",
    "forecast",
    "explain",
    "compare",
)
_CACHE_FAULT = "Error (reading|writing) persistent compilation cache"


class Parser(argparse.ArgumentParser):
    """Refuses a bad flag in one message."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        # A shortened flag would change its meaning when another is added.
        kwargs.setdefault("allow_abbrev", False)
        super().__init__(*args, **kwargs)

    def error(self, message: str) -> NoReturn:
        raise AphynityError(f"{message}. See `{self.prog} --help`.")


def main(argv: Sequence[str] | None = None) -> int:
    return guard(lambda: _dispatch(argv))


def guard(command: Callable[[], object]) -> int:
    """Run a command, and give its exit status: 2 after one message if its input was bad."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        usual, told_of_cache = warnings.showwarning, False

        def show(message: Any, category: type[Warning], *place: Any, **rest: Any) -> None:
            nonlocal told_of_cache
            if issubclass(category, AphynityWarning):
                print(f"warning: {message}", file=sys.stderr)
            elif re.match(_CACHE_FAULT, str(message)):
                if (note := mend_compilation_cache(str(message))) and not told_of_cache:
                    told_of_cache = True
                    print(f"warning: {note}", file=sys.stderr)
            else:
                usual(message, category, *place, **rest)

        warnings.showwarning = show
        warnings.filterwarnings("always", _CACHE_FAULT)
        try:
            command()
            sys.stdout.flush()
        except AphynityError as error:
            print(f"error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            return 130
        except BrokenPipeError:
            # As in `aphynity inspect DATA | head`. Python would complain again on its way out.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
    return 0


def _dispatch(argv: Sequence[str] | None) -> None:
    parser = Parser(
        prog="aphynity", description="Fit the physics that you know, and learn the rest."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name in _COMMANDS:
        module = import_module(f"{__package__}.{name}")
        text = module.__doc__ or ""
        command = commands.add_parser(name, help=text.partition("\n")[0], description=text)
        module.configure(command)
        command.set_defaults(_run=module.run, _parser=command)
    args, unknown = parser.parse_known_args(argv)
    if unknown:
        getattr(args, "_parser", parser).error(f"unrecognized arguments: {' '.join(unknown)}")
    if not hasattr(args, "_run"):
        parser.error(f"name a command: {', '.join(_COMMANDS)}")
    args._run(args)


if __name__ == "__main__":
    sys.exit(main())
