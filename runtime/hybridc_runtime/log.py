"""The logger "hybridc", which tells what was chosen and why. It is silent until the user's program sets a level."""

import logging

logger = logging.getLogger("hybridc")
