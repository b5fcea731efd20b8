"""`python -m beam_greedi.pipelines` is the `greedi` command."""

import sys

from beam_greedi.pipelines.cli import main

sys.exit(main())
