"""``python -m heom_mpi``."""

import sys

from heom_mpi.cli.main import main

sys.exit(main())
