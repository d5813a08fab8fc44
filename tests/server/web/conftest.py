import pytest
from served import need_browser, need_script

from abrlab.server.web.npm import DASHJS, SHAKA


@pytest.fixture(scope="module")
def scripts():
    need_browser()
    return {"dashjs": need_script(DASHJS.fetch), "shaka": need_script(SHAKA.fetch)}


@pytest.fixture(scope="module")
def browser(scripts):
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=need_browser(), args=["--disable-gpu"])


@pytest.fixture
def page(browser):
    """It can reach loopback alone, and fails its test if a script throws."""
    page, errors = browser.new_page(), []
    page.set_default_timeout(60_000)
    page.on("pageerror", lambda error: errors.append(error))
    page.route("https://**", lambda route: route.abort())
    yield page
    page.close()
    assert errors == []


@pytest.fixture
def expect(browser):
    from playwright.sync_api import expect

    return expect
