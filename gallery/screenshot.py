"""Screenshots of TensorBoard and of other local pages, taken by headless Chromium."""

import json
import shutil
import subprocess
import tempfile
from pathlib import Path
from urllib.parse import urlencode

from PIL import Image
from tensorboard.program import TensorBoard

HOST = "127.0.0.1"


def screenshot(logs: str, cards: list[dict], size: tuple[int, int]) -> Image.Image:
    """Serve ``logs`` locally until the process ends, and show them with ``cards`` pinned."""
    board = TensorBoard()
    board.configure(
        logdir=logs, host=HOST, port=0, load_fast="false", reload_interval=0, reload_task="blocking"
    )
    # Curves on a canvas may still be missing when the screenshot is taken.
    query = urlencode({"pinnedCards": json.dumps(cards), "smoothing": 0, "forceSVG": "true"})
    return photograph(f"{board.launch()}?{query}#timeseries", size)


def photograph(address: str, size: tuple[int, int]) -> Image.Image:
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if browser is None:
        raise FileNotFoundError("this picture needs Chromium; on Debian, apt install chromium")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "screenshot.png")
        flags = [
            "--headless",
            # Chromium's sandbox refuses to run as root, and it sees only our own page.
            "--no-sandbox",
            f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {HOST}",
            "--disable-background-networking",
            "--hide-scrollbars",
            "--virtual-time-budget=20000",
            f"--user-data-dir={folder}",
            f"--window-size={size[0]},{size[1]}",
            f"--screenshot={path}",
        ]
        subprocess.run([browser, *flags, address], check=True, capture_output=True, timeout=120)
        with Image.open(path) as image:
            return image.convert("RGB")
