import sys

from experiments.tables.command import main

sys.exit(main())
