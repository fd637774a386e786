"""Headless Chromium, on local files only."""

import html
import json
import os
import shutil
import subprocess
import tempfile

from tests.builders import require

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --hide-scrollbars"
    " --disable-component-update --disable-sync --allow-file-access-from-files"
)
DARK = "--blink-settings=preferredColorScheme=0"


def browse(file, *flags):
    """Returns what the browser prints."""
    browser = require(shutil.which("chromium") or shutil.which("google-chrome"), "Chromium")
    sandbox = ["--no-sandbox"] * (os.geteuid() == 0)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        command = [browser, *FLAGS.split(), *sandbox, *flags, f"--user-data-dir={profile}", file.as_uri()]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def measure(file, width, expression, *flags):
    """The value of JavaScript about the `page`, in a window of that width."""
    script = f"const page = this.contentDocument; document.body.textContent = JSON.stringify({expression})"
    frame = file.with_name("frame.html")
    frame.write_text(f'<iframe src="{file.name}" width="{width}" height="900" onload="{html.escape(script)}"></iframe>')
    return json.loads(html.unescape(browse(frame, "--dump-dom", *flags).split("<body>")[1].split("</body>")[0]))
