"""Side-by-side measurements. `python -m benchmarks --help` lists them."""

# Libraries read these as they load, and the worker process inherits them.
ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "RAYON")} | {
    "VECLIB_MAXIMUM_THREADS": "1"
}
