"""Sets up a Gazebo ahead of its first run: Harmonic, or the simulator that is named."""

import sys

from ..errors import SafeMpcError
from .choice import prepare

try:
    prepare(sys.argv[1] if sys.argv[1:] else "gz-sim")
except SafeMpcError as failure:
    sys.exit(f"safempc: {failure}")
