import sys

from experiments.readings.command import main

sys.exit(main())
