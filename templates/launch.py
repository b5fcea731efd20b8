"""What the Flex Template's launcher runs: `greedi select`, which then writes the job's graph and exits."""

import sys

from beam_greedi.pipelines.cli import main

if __name__ == "__main__":
    # A parameter that was left blank counts as not given.
    sys.exit(main(["select", *(word for word in sys.argv[1:] if word.partition("=")[1:] != ("=", ""))]))
