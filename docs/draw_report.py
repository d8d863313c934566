"""The README's picture, from the example's report: python docs/draw_report.py demo/result."""

import io
import shutil
import sys
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

ONE_ROW = "#series { grid-template-columns: repeat(6, 1fr) } .save, .curve { display: none }"

with sync_playwright() as playwright:
    browser = playwright.chromium.launch(
        executable_path=shutil.which("chromium"), args=["--disable-background-networking"]
    )
    page = browser.new_page(offline=True, viewport={"width": 1100, "height": 900})
    page.goto((Path(sys.argv[1]) / "report.html").resolve().as_uri())
    page.add_style_tag(content=ONE_ROW)
    page.wait_for_timeout(1000)
    shots = [page.locator(part).first.screenshot() for part in ("#series", ".charts")]

image_series, bullseyes = (Image.open(io.BytesIO(shot)) for shot in shots)
picture = Image.new("RGB", (image_series.width, image_series.height + bullseyes.height), "white")
picture.paste(image_series)
picture.paste(bullseyes, (0, image_series.height))
picture.save(Path(__file__).parent / "pictures" / "report.png", optimize=True)
