"""The `mrp` command. Exit status 0: done; 1: the answer is no, or was not reached; 2: bad input."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

from mrp.cli.arguments import parser
from mrp.errors import InputError, MrpError, MrpWarning


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, by default the process's own, and return its exit status."""
    options, rest = parser().parse_known_args(arguments)
    if hasattr(options, "questions") and not any(word.startswith("--") for word in rest):
        options.questions += rest  # they may stand after the flags too
    elif rest:
        parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A user's names may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")

    def print_warning(message: Warning | str, *details: object) -> None:
        print(f"mrp: warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings(action="default", category=MrpWarning):
            warnings.showwarning = print_warning  # type: ignore[assignment]
            status = options.run(options)
        sys.stdout.flush()
        return status
    except MrpError as error:
        print(f"mrp: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except MemoryError:
        print(
            "mrp: out of memory. Lower --max-states, truncate more tightly, or use mrp simulate.",
            file=sys.stderr,
        )
        return 1
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        print("mrp: interrupted.", file=sys.stderr)
        return 130
