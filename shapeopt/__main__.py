import sys

from shapeopt.cli import main

sys.exit(main())
