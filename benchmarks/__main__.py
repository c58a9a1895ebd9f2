"""`python -m benchmarks`."""

import os

# Libraries read these as they load, and the worker process inherits them.
for library in ("OMP", "OPENBLAS", "MKL", "RAYON"):
    os.environ[f"{library}_NUM_THREADS"] = "1"
os.environ["VECLIB_MAXIMUM_THREADS"] = "1"

if __name__ == "__main__":
    from benchmarks.cli import main

    raise SystemExit(main())
