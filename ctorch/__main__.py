import sys

from ctorch.cli import main

sys.exit(main())
