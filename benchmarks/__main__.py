"""`python -m benchmarks`."""

import os

from benchmarks import ONE_THREAD

os.environ.update(ONE_THREAD)

if __name__ == "__main__":
    from benchmarks.cli import main

    raise SystemExit(main())
