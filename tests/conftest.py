import os
import shutil
from pathlib import Path

import pytest

from tests.helpers import ROOT, bullet
from vndm.paper.params import load_params
from vndm.simulation.cycle import paper_cycle
from vndm.simulation.study import phantom_walls


@pytest.fixture(scope="session")
def params():
    return load_params(ROOT / "params.yaml")


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("VNDM_TEST_DATA"):
        pytest.skip("VNDM_TEST_DATA does not name a folder of real masks")
    return Path(os.environ["VNDM_TEST_DATA"]).resolve()


@pytest.fixture(scope="session")
def cycle(params):
    """A small analytic heart with the paper's motion."""
    ed, es = bullet((25, 33), 90, (20, 24)), bullet((17, 28), 78, (20, 24))
    return paper_cycle(ed, es, params.synthesize)


@pytest.fixture(scope="session")
def phantom(params):
    """A made-up heart's walls at ED and ES."""
    return phantom_walls(params, 0)


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        flags = ["--disable-background-networking"]
        yield playwright.chromium.launch(executable_path=chromium, args=flags)


@pytest.fixture
def page(browser):
    page, problems, requests = browser.new_page(offline=True), [], []
    page.on("pageerror", lambda error: problems.append(error))
    page.on("request", lambda request: requests.append(request.url))
    yield page
    page.close()
    assert not problems and all(url.startswith(("file:", "data:", "blob:")) for url in requests)


def pytest_collection_modifyitems(items):
    """The slowest file first, so that the other worker does the rest meanwhile."""
    items.sort(key=lambda item: item.path.name != "test_pipeline.py")
