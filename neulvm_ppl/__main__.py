"""``python -m neulvm_ppl`` is the command ``neulvm``."""

import sys

from neulvm_ppl.cli import main

if __name__ == "__main__":
    sys.exit(main())
