"""`python -m torchmis`."""

import sys

from torchmis.cli import main

if __name__ == "__main__":
    sys.exit(main())
