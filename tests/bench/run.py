"""The benchmark behind `make bench`. Try --help."""

import sys

from driver.cli import main

sys.exit(main())
