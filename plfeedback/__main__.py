import sys

from plfeedback.cli.main import main

sys.exit(main())
