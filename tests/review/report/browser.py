"""Open a page in Chromium, inside a frame whose own script works it as a reader would."""

import html
import json
import os
import re
import shutil
import subprocess
from urllib.parse import unquote

import pytest

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
needs_chromium = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
HELPERS = """const page = frame.contentDocument, all = s => [...page.querySelectorAll(s)];
const rows = s => all(s + ' tr').map(row => [...row.children].map(cell => cell.textContent));
const choose = (s, at) => {
    all(s)[0].selectedIndex = at; all(s)[0].dispatchEvent(new Event('change')) };
const press = key =>
    page.activeElement.dispatchEvent(new KeyboardEvent('keydown', {key, bubbles: true}));
"""


def in_chromium(path, probe, folder, width=1300, sandbox=""):
    """Return what the JavaScript ``probe`` returns once the page has loaded."""
    script = f"function probe(frame) {{ {HELPERS} {probe} }}"
    onload = "document.title = encodeURIComponent(JSON.stringify(probe(this)))"
    source = html.escape(path.read_text("utf-8"))
    frame = f'<iframe width="{width}" {sandbox} onload="{onload}" srcdoc="{source}"></iframe>'
    (folder / "frame.html").write_text(
        f'<meta charset="utf-8"><script>{script}</script>{frame}', "utf-8"
    )
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update", "--hide-scrollbars"]
    flags += [f"--user-data-dir={folder / 'profile'}", "--dump-dom"]
    flags += ["--no-sandbox"] if os.name != "nt" and os.geteuid() == 0 else []
    command = [CHROMIUM, *flags, (folder / "frame.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    return json.loads(unquote(re.search("<title>(.*?)</title>", shown)[1]))
