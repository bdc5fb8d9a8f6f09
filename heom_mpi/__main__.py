"""``python -m heom_mpi``."""

import sys

from heom_mpi.app.cli.main import main

sys.exit(main())
