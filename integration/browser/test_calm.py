"""Three instances with nothing wrong, which the page may say only while it knows that."""

import random
import re
import signal
import time

from playwright.sync_api import expect
from screens import ScreenTest
from stack import Stack, wait_until

START = (int(time.time()) // 60 - 400) * 60_000
GOOD_NEWS = re.compile("All quiet|Ready|No open problems|no incident|None is remembered")
# The page asks every 3 seconds, and an instance doubts Kafka after 7.
SOON_MILLIS = 15_000


def rounds(steps):
    noise = random.Random(steps[0])
    return [
        {"key": f"web-{host}/{metric}", "timestamp": START + 60_000 * step, "value": usual * noise.uniform(0.95, 1.05), "labels": {"host": f"web-{host}", "zone": "ab"[host % 2]}}
        for step in steps
        for host in range(10)
        for metric, usual in [("latency", 200), ("memory", 4e9)]
    ]


class CalmTest(ScreenTest):
    def assert_no_good_news(self, name, text):
        """On the front page and on a key's, at both widths."""
        for page in self.pages:
            expect(page.locator("main")).to_contain_text(text, timeout=SOON_MILLIS)
            self.assertNotRegex(page.inner_text("header") + page.inner_text("main").split("Instances\n")[0], GOOD_NEWS)
            self.assertEqual(page.locator(".good:visible:not(#instances *)").count(), 0)
        for page in self.pages:
            self.look(page, f"{name}-{'key' if '#key' in page.url else 'front'}")

    def test_good_news_shows_only_while_it_is_known_to_be_fresh(self):
        stack = self.enterContext(Stack())
        broker = stack.start_broker()
        stack.start('problem.by = ["host"]')
        fronts, keys = self.pages[:], [self.open_screen(page.viewport_size["width"]) for page in self.pages]
        for page in self.each_at(stack.url):
            expect(page.locator("#headline h1")).to_have_text("Waiting for events")
            self.look(page, "empty-front")
        stack.produce(rounds(range(50)))
        self.pages += keys
        for front, key in zip(fronts, keys):
            expect(front.locator("#headline h1")).to_have_text("20 of 20 keys are warming up")
            self.look(front, "warming-front")
            key.goto(f"{stack.url}#key=web-3/latency")
            expect(key.locator("#why")).to_contain_text("warming up")
            self.look(key, "warming-key")

        def calm(steps):
            stack.produce(rounds(steps))
            for front, key in zip(fronts, keys):
                expect(front.locator("#headline h1")).to_have_text("All quiet")
                expect(front.locator("#state")).to_have_text("Ready")
                expect(key.locator("#key-title .pill")).to_have_text("no incident")

        calm(range(50, 390))
        for front, key in zip(fronts, keys):
            self.look(front, "calm-front")
            self.look(key, "calm-key")
            front.fill("#search", "latency zone=b")
            expect(front.locator("#keys .name")).to_have_text([f"web-{host}/latency" for host in range(1, 10, 2)])
            front.fill("#search", "")

        (stack.folder / "broken").touch()
        self.assert_no_good_news("stale", "No instance answers (status 404)")
        (stack.folder / "broken").unlink()
        calm([390])

        old = stack.json("status?scope=deployment")
        for answer, text in [({"body": "<form>Sign in</form>"}, "not from sast"), ({"json": old}, "the same old answer")]:
            for page in self.pages:
                page.route("**/api/status?*", lambda route, _, answer=answer: route.fulfill(**answer))
            self.assert_no_good_news("proxy", text)
            for page in self.pages:
                page.unroute_all()
        calm([391])

        broker.send_signal(signal.SIGKILL)
        self.assert_no_good_news("no-kafka", "has not answered for")
        wait_until("the probes know", lambda: stack.json("status")["state"] == "waiting")
        for front in fronts:
            expect(front.locator("#instances")).not_to_contain_text("Ready")
