"""Run the Python blocks of Markdown pages: each page as one script, in an empty folder.

A block is left out if the line above its fence is `<!-- not run -->`.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import textwrap
import time
from pathlib import Path

BLOCK = re.compile(
    r"(?P<skip><!-- not run -->\s*\n)?"
    r"^ *(?P<fence>`{3,})(?P<language>\w*)[^\n]*\n(?P<code>.*?)^ *(?P=fence)$",
    re.DOTALL | re.MULTILINE,
)
PAGE_TIMEOUT = 600  # seconds: ends a page that hangs, and is far more than any page needs


def script_of(page: str) -> str:
    """The page's code, each line at the number it has in the page, so that tracebacks point there."""
    script = ""
    for block in BLOCK.finditer(page):
        if block["language"] == "python" and not block["skip"]:
            script += "\n" * (page.count("\n", 0, block.start("code")) - script.count("\n"))
            script += textwrap.dedent(block["code"])
    return script


def run_page(path: Path) -> bool:
    """Whether the code ran to its end. Its output is shown only if it did not."""
    script = script_of(path.read_text(encoding="utf-8"))
    if not script:
        return True
    start = time.monotonic()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        Path(folder, "page.py").write_text(script, encoding="utf-8")
        run = subprocess.run(
            [sys.executable, "-X", "utf8", "page.py"],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            timeout=PAGE_TIMEOUT,
        )
    print(f"{path}: {'FAILED' if run.returncode else 'ok'} in {time.monotonic() - start:.0f} s", flush=True)
    if run.returncode:
        sys.stdout.buffer.write(run.stdout)
    return run.returncode == 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="+", type=Path)
    failed = [page for page in parser.parse_args().pages if not run_page(page)]
    sys.exit(1 if failed else 0)
