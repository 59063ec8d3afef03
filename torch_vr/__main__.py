"""``python -m torch_vr``, the same as the ``torch-vr`` command."""

import sys

from torch_vr.comparison._cli import main

if __name__ == "__main__":
    sys.exit(main())
