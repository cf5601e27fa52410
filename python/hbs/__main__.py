"""The ``hbs`` program, from the same compiled code as the package."""

import signal
import sys

from . import _native


def main() -> None:
    # Python's own handler would only run once the program has ended.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(_native.run_program(["hbs", *sys.argv[1:]]))


if __name__ == "__main__":
    main()
