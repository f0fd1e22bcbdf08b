"""Opens a report in Chromium, and lets a script use it as a reader would."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from .pages import Page

TEST_DIRECTORY = Path(__file__).parent
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--window-size=1100,900",
]


def get_chromium_command():
    program = shutil.which("chromium")
    if program is None:
        # CI installs it, so there a skip would hide a fault.
        abort = pytest.fail if os.environ.get("REQUIRE_PROGRAMS") else pytest.skip
        abort("the Debian package chromium is not installed")
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    return [program, *FLAGS, *(["--no-sandbox"] if is_root else [])]


def run_in_browser(report, script):
    """Return the result of the script's `visit()`, with the page's `errors` and `requests`."""
    harness = (TEST_DIRECTORY / "harness.js").read_text(encoding="utf-8")
    copy, dump = report.with_name("visited.html"), report.with_name("dump.html")
    # The harness comes first, so that it captures every error of the page.
    page = report.read_text(encoding="utf-8").replace("<title>", f"<script>{harness}{script}</script><title>", 1)
    copy.write_text(page, encoding="utf-8")
    command = [*get_chromium_command(), f"--user-data-dir={report.with_name('profile')}", "--dump-dom", copy.as_uri()]
    dump.write_bytes(subprocess.run(command, capture_output=True, check=True, timeout=120).stdout)
    return json.loads(Page(dump).text["seen"])
