import sys

from xorcast_cli.main import main

sys.exit(main())
