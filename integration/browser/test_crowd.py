"""Three instances with no problems, and more keys and incidents than a list holds."""

import signal

from playwright.sync_api import expect
from screens import ScreenTest
from stack import Stack, wait_until

KEYS = 10_500
START = 1_767_225_600_000


class CrowdTest(ScreenTest):
    def test_lists_say_where_they_stop_and_a_frozen_instance_is_named(self):
        stack = self.enterContext(Stack())
        stack.start()
        events = [{"key": f"host-{host}/disk", "z": z, "timestamp": START + 1000 * at} for at, z in enumerate([0.2, 9]) for host in range(KEYS)]
        stack.produce([*events, {"key": "bad", "p": 7}])
        wait_until("all are wrong", lambda: stack.json("status?scope=deployment")["open_incidents"]["anomaly"] == KEYS)
        for page in self.each_at(stack.url):
            expect(page.locator("#headline h1")).to_have_text("10,500 of 10,500 keys are alarming")
            expect(page.locator("#notices")).to_contain_text("1 out_of_range")
            expect(page.locator("#open .name")).to_have_text("10,000 keys rose together")
            expect(page.locator("#open .cut")).to_have_text("Only the latest 10,000 are grouped here. Search to find the other 500.")
            self.look(page, "crowd")
            self.press(page, "#open button.row")
            expect(page.locator("#open .group .cut")).to_have_text("Search to find the other 9,900.")
            for name in ["keys", "incidents"]:
                page.goto(f"{stack.url}#rows.{name}=4000")
                expect(page.locator(f"#{name} h2 small")).to_have_text("4,000 of 10,500")
                self.press(page, f"#{name} .more")
                expect(page.locator(f"#{name} .cut")).to_have_text("A list stops at 10,000. Search to find the other 500.")
                self.assertEqual(page.locator(f"#{name} .more").count(), 0)
            page.goto(f"{stack.url}#key=host-10499/disk&incident=2")
            expect(page.locator("#why")).to_contain_text("If the key's null is right, chance gives that less than once in a billion events.")

        frozen, other, _ = stack.ports
        stack.instances[frozen].send_signal(signal.SIGSTOP)
        for page in self.pages:
            page.goto(f"http://127.0.0.1:{other}/")
        for page in self.pages:
            expect(page.locator("#notices")).to_contain_text(f"Instance 127.0.0.1:{frozen} does not answer: no answer came")
            expect(page.locator("#keys .row")).to_have_count(12)
            self.look(page, "frozen")
        stack.instances[frozen].send_signal(signal.SIGCONT)
        stack.await_settled()
