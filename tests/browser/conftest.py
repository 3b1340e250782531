import pytest

from tests.browser import rig

PATIENCE_MS = 30_000


# Playwright keeps an event loop running in this thread, so it must be gone before another module's tests begin.
@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed")
    if not rig.CHROMIUM:
        pytest.skip("there is no Chromium on PATH")
    playwright.expect.set_options(timeout=PATIENCE_MS)
    with rig.chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def server(browser):
    with rig.serving() as url:
        yield url


@pytest.fixture
def visit(browser):
    """Opens a page. The test fails if it logs an error, other than those `expected`, or calls another site."""
    context, problems = browser.new_context(viewport={"width": 1440, "height": 1000}), []

    def open_page(url, expected=None):
        def check_message(message):
            if message.type in ("error", "warning") and not (expected and expected in message.text):
                problems.append(message.text)

        def check_request(request):
            if not request.url.startswith(("data:", "/".join(url.split("/")[:3]))):
                problems.append(f"asked for {request.url}")

        page = context.new_page()
        page.on("console", check_message)
        page.on("request", check_request)
        page.on("pageerror", lambda error: problems.append(error.stack))
        page.goto(url)
        return page

    yield open_page
    context.close()
    assert problems == []
