"""Run the Python blocks of the manual's pages, and rewrite their printed output and pictures.

A `text` block shows what the Python block before it prints. A picture that a page saves is copied
to docs/figures if the page shows it.

Usage: python scripts/run_docs.py README.md docs/tutorial-planets.md
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(\S*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def blocks(page, language):
    """The contents of a page's blocks in one language."""
    return [body for kind, body in BLOCK.findall(page.read_text("utf-8")) if kind == language]


def run(page):
    """In the working directory. Returns the names that it made, and each `text` block's output."""
    names, outputs, printed = {"__name__": "page"}, [], ""
    for language, body in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as stream:
                exec(body, names)
            printed = stream.getvalue()
        elif language == "text":
            outputs.append(printed)
    return names, outputs


def rewrite(page):
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        outputs = iter(run(page)[1])
        for picture in Path().glob("*.png"):
            if f"figures/{picture.name}" in text:
                shutil.copy(picture, ROOT / "docs" / "figures")
    text = BLOCK.sub(lambda m: f"```text\n{next(outputs)}```" if m[1] == "text" else m[0], text)
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        rewrite(Path(name).resolve())
