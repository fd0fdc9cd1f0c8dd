"""Renew the manual's picture of a workbook: python tests/screenshot.py.

It runs the first job, and has LibreOffice print the workbook that the job saves. It also needs the
package pypdfium2, to draw the printed pages.
"""

import subprocess
import tempfile
from pathlib import Path

import pypdfium2
from PIL import Image, ImageOps
from test_docs import PAGES, ROOT, rendered

TITLES = ("Premium calculator", "ageph")
PICTURE = ROOT / "docs" / "screenshots" / "workbook.png"
MARGIN = 20


def printed(folder):
    profile = f"-env:UserInstallation={(folder / 'profile').as_uri()}"
    command = ["soffice", profile, "--headless", "--convert-to", "pdf", "tariff.xlsx"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return pypdfium2.PdfDocument((folder / "tariff.pdf").read_bytes())


def drawn(pages, title):
    """The page with this title, without its blank paper."""
    page = next(page for page in pages if page.get_textpage().get_text_range().startswith(title))
    picture = page.render(scale=1.6).to_pil().convert("RGB")
    return ImageOps.expand(picture.crop(ImageOps.invert(picture).getbbox()), MARGIN, "white")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        rendered(PAGES["index.md"], folder)
        pages = printed(Path(folder))
    left, right = (drawn(pages, title) for title in TITLES)
    both = Image.new("RGB", (left.width + right.width, max(left.height, right.height)), "white")
    both.paste(left)
    both.paste(right, (left.width, 0))
    both.save(PICTURE, optimize=True)
