import sys

from parporo.cli.main import main

sys.exit(main())
