"""``python -m haloscope``."""

import sys

from haloscope.cli import main

sys.exit(main())
