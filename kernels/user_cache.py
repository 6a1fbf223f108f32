"""Where daslice keeps what it could make again."""

import os
from pathlib import Path

import platformdirs


def cache_folder() -> Path:
    root = os.environ.get("DASLICE_CACHE_DIR") or platformdirs.user_cache_dir("daslice")
    return Path(root).absolute()
