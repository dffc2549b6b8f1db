"""Where a long fit says what it is doing."""

import logging

announce = logging.getLogger("ccast.stages").info
