"""The `jax-utmost` command, and `python -m jax_utmost`."""

import gc

from jax_utmost.cli import interrupts


def run() -> None:
    interrupts.watch()
    # Imports and tracing make many objects that last, so collecting them is wasted time.
    gc.set_threshold(100_000)
    from jax_utmost.cli.main import main

    try:
        main()
    finally:
        gc.freeze()


if __name__ == "__main__":
    run()
