"""`python -m cops_jax` is the same as `cops-jax`."""

import sys

from cops_jax._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
