"""How workflows are run: the cache, the plugins, locks and progress."""

import os

# Unless these are set before it is imported, Nipype reports its use to a server.
os.environ.setdefault("NO_ET", "1")
os.environ.setdefault("NIPYPE_NO_ET", "1")
