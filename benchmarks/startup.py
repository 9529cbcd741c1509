"""From starting Python to a first fit, with an empty cache of kernels and with a full one."""

import os
import subprocess
import sys
import tempfile
import time

FIRST_FIT = "import pm_mvhmm as mv; mv.fit(mv.load_example(), 7, 'VEV-EE', random_seed=0)"


def main() -> None:
    """Print the time of each process."""
    with tempfile.TemporaryDirectory() as cache:
        for name in ("first process", "second process", "third process"):
            start = time.perf_counter()
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            subprocess.run([sys.executable, "-c", FIRST_FIT], env=environment, check=True)
            print(f"{name}: {time.perf_counter() - start:.1f} s")


if __name__ == "__main__":
    main()
