"""This module starts the `thiele` program. Most of a short command's time is its start, so it is kept lean."""

import gc
import os


def main() -> None:
    # Our matrices are tiny, so BLAS threads only cost time to start. Nothing imported becomes garbage.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")  # Looking for them reads every installed package.
    gc.disable()
    from thiele.cli import run

    gc.freeze()
    gc.enable()
    run()


if __name__ == "__main__":
    main()
