"""A desktop and a phone in a real browser, and what must hold on every view."""

import os
import shutil
import unittest
from collections.abc import Iterator
from pathlib import Path

from playwright.sync_api import Browser, Page, expect, sync_playwright
from stack import PATIENCE_SECONDS

WIDTHS = {"desktop": 1280, "phone": 390}
# Text that is cut off, by its own box or by a card's or the screen's edge.
CUT_OFF = """() => [...document.querySelectorAll("header *, main :is(h1, h2, p, a, span, dd, button)")].filter((one) => {
  const [own, card] = [one, one.closest(".card") ?? document.body].map((node) => node.getBoundingClientRect());
  return own.width > 0 && (own.right > card.right + 1 || (one.clientWidth > 0 && one.scrollWidth > one.clientWidth + 1));
}).map((one) => one.textContent.slice(0, 80))"""


class ScreenTest(unittest.TestCase):
    browser: Browser

    @classmethod
    def setUpClass(cls) -> None:
        playwright = sync_playwright().start()
        cls.addClassCleanup(playwright.stop)
        cls.browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        expect.set_options(timeout=500 * PATIENCE_SECONDS)

    def setUp(self) -> None:
        self.faults: list[str] = []
        self.requests: list[str] = []
        self.pages = [self.open_screen(width) for width in WIDTHS.values()]

    def tearDown(self) -> None:
        # A request that fails is the page's to tell of.
        self.assertEqual([fault for fault in self.faults if "Failed to load resource" not in fault], [])

    def open_screen(self, width: int) -> Page:
        is_phone = width == WIDTHS["phone"]
        page = self.browser.new_page(
            viewport={"width": width, "height": 844}, has_touch=is_phone, is_mobile=is_phone, timezone_id="UTC"
        )
        self.addCleanup(page.close)
        page.on("console", lambda message: self.faults.append(message.text))
        page.on("pageerror", lambda error: self.faults.append(str(error.stack)))
        page.on("dialog", lambda _: self.faults.append("a dialog"))
        page.on("request", lambda request: self.requests.append(request.url))
        return page

    def each_at(self, url: str) -> Iterator[Page]:
        for page in self.pages:
            page.goto("about:blank")
            page.goto(url)
            yield page

    @staticmethod
    def is_phone(page: Page) -> bool:
        return page.viewport_size is not None and page.viewport_size["width"] == WIDTHS["phone"]

    def press(self, page: Page, selector: str) -> None:
        """By touch on the phone, and by keyboard on the desktop."""
        target = page.locator(selector).first
        target.tap() if self.is_phone(page) else target.press("Enter")

    def look(self, page: Page, name: str) -> None:
        """Nothing is cut off, no number is broken, and no user's text has become an element."""
        if folder := os.environ.get("SAST_TEST_SCREENSHOTS"):
            screen = "phone" if self.is_phone(page) else "desktop"
            page.screenshot(path=Path(folder, f"{name}-{screen}.png"), full_page=True)
        self.assertLessEqual(page.evaluate("document.documentElement.scrollWidth"), max(WIDTHS.values()))
        self.assertEqual(page.evaluate(CUT_OFF), [])
        self.assertNotRegex(page.inner_text("body"), r"NaN|undefined|Infinity|false,|\[object|null[,.]")
        self.assertEqual((page.locator("img").count(), page.locator("script").count()), (0, 2))
