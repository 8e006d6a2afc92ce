"""Three instances with open problems, seen through a proxy that picks any of them."""

import re
import signal
from urllib.parse import quote, urlencode

import story
from playwright.sync_api import expect
from screens import ScreenTest
from stack import Stack, wait_until
from story import HOSTILE, LONG, ONSET, key

LATENCY, REQUESTS = key("latency_seconds"), key("requests_total")
# For each chart, the pixels of what was measured, that of the onset, and the length of the band's path.
DRAWN = """(view) => [...document.querySelectorAll(`${view} .plot`)].map((plot) => {
  const path = (name) => plot.querySelector(name)?.getAttribute("d") ?? "";
  const spots = [...path("path.line.data").matchAll(/L([-\\d.]+) ([-\\d.]+)/g)].map(([, x, y]) => [Number(x), Number(y)]);
  return { spots, onset: Number(path(".onset").match(/^M([\\d.]+)/)?.[1]), band: path(".area").length };
})"""


def numbers(text):
    return [float(number.replace(",", "")) for number in re.findall(r"\d[\d,]*\.?\d*", text)]


class StormTest(ScreenTest):
    @classmethod
    def setUpClass(cls):
        super().setUpClass()
        cls.stack = stack = cls.enterClassContext(Stack())
        stack.start_alertmanager()
        stack.start(story.SETTINGS)
        records = story.scrapes()
        stack.produce(records)
        wait_until("all is decided", lambda: stack.json("status?scope=deployment")["events"] == len(records))
        states = ["closed", "open", "open"]
        wait_until("it has paged", lambda: sorted(row["state"].replace("updated", "open") for row in stack.json("problems")["rows"]) == states)
        cls.decisions = {}
        for decision in stack.decisions():
            cls.decisions.setdefault(decision["key"], []).append(decision)
        cls.problems = {row["labels"]["team"]: row for row in stack.json("problems")["rows"]}

    def link(self, **parts):
        return f"{self.stack.url}#{urlencode(parts)}"

    def shop(self, **parts):
        return self.link(problem=self.problems["shop"]["problem"], **parts)

    def assert_charts_show_the_onset(self, page):
        expect(page.locator("#suspects .plot")).to_have_count(4)
        charts = page.evaluate(DRAWN, "#suspects")
        self.assertEqual(len({chart["onset"] for chart in charts}), 1)
        for chart in charts:
            before = [y for x, y in chart["spots"] if x < chart["onset"] - 1]
            after = sorted(y for x, y in chart["spots"] if x > chart["onset"] + 30)
            self.assertGreater(min(len(before), len(after), chart["band"]), 25)
            self.assertGreater(abs(after[len(after) // 2] - before[-1]), 20, "the fault is not to be seen")

    def test_the_link_in_a_notification_opens_its_problem_on_any_instance(self):
        def alerts():
            return [alert for one in self.stack.notifications for alert in one["alerts"] if alert["labels"]["team"] == "shop"]

        wait_until("someone is paged", alerts)
        link = alerts()[0]["generatorURL"]
        self.assertEqual(link, self.shop())
        for page in self.each_at(link):
            expect(page.locator("#problem-title .sentence")).to_have_text(self.problems["shop"]["summary"])
            expect(page.locator(".suspect .name")).to_have_text(["checkout", "web"])
            expect(page.locator("#paged")).to_contain_text("because the series of checkout looked wrong")
            self.assert_charts_show_the_onset(page)
            self.look(page, "storm-problem")
        self.assertLessEqual({f"127.0.0.1:{port}" for port in self.stack.ports}, self.stack.picked())
        self.assertEqual([url for url in self.requests if not url.startswith(self.stack.url)], [])
        # Without the proxy, and as through one that keeps its prefix.
        for port, path in zip(self.stack.ports, ["/", "/ops/sast/", "/ops/sast"]):
            self.pages[1].goto(f"http://127.0.0.1:{port}{path}#{link.split('#')[1]}")
            self.assert_charts_show_the_onset(self.pages[1])

    def test_problems_come_first_and_closed_ones_are_listed(self):
        for page in self.each_at(self.stack.url):
            expect(page.locator("#headline h1")).to_have_text("2 open problems")
            expect(page.locator("#keys h2 small")).to_have_text("12 of 36")
            expect(page.locator("#instances .pill")).to_have_text(["Ready"] * 3)
            self.assertEqual(page.locator("#fleet > .card:visible").first.get_attribute("id"), "problems")
            self.look(page, "storm-front")
            self.press(page, "#closed a.row")
            expect(page.locator("#problem-title .titled")).to_have_text("mailclosed: recovered")
            expect(page.locator("#suspects .plot")).to_have_count(3)
            self.look(page, "storm-closed")

    def test_the_why_of_a_raw_value_is_what_decided_it(self):
        def why(page, key, step):
            page.goto(self.link(key=key, point=step + 1))
            expect(page.locator("#key h1")).to_have_text(key)
            expect(page.locator("#why dd").nth(1)).to_have_text(str(step + 1))
            text = " ".join(page.locator("#why p").all_inner_texts())
            self.assertNotRegex(text, "once in|[Nn]oise alone")
            return text, self.decisions[key][step]

        for page in self.pages:
            text, decision = why(page, LATENCY, ONSET)
            self.assertIn("above its usual band", text)
            wanted = [decision[name] for name in ["value", "expected", "lower", "upper"]]
            for told, number in zip(numbers(text), [*wanted, 100 * decision["clfdr"], 100 * decision["barrier"]], strict=True):
                self.assertAlmostEqual(told / number, 1, delta=0.05)
            self.look(page, "storm-key")
            self.assertIn("already open", why(page, LATENCY, ONSET + 5)[0])
            self.assertRegex(why(page, LATENCY, 430)[0], "within its usual band.*Nothing about it stood out.$")
            self.assertRegex(why(page, LATENCY, 100)[0], r"forecast of [\d.]+ The key was still warming up")
            self.assertRegex(why(page, key("queue"), 420)[0], "under metric.min_change, so it could not be flagged.$")
            self.assertRegex(why(page, REQUESTS, story.RESTART)[0], "^No rate could be taken")

    def test_a_counter_is_drawn_and_told_as_its_rate(self):
        for page in self.each_at(self.link(search=REQUESTS)):
            expect(page.locator("#incidents .row")).to_contain_text(re.compile(r"Peak: [\d.]+ a second against a forecast of (49|50)"))
            self.press(page, "#incidents .row")
            expect(page.locator("#charts figcaption b")).to_have_text("Rate a second")
            self.assertAlmostEqual(numbers(page.inner_text("#why p"))[0], self.decisions[REQUESTS][ONSET]["rate"], delta=0.01)
            self.assertLess(max(numbers(" ".join(page.locator("#charts text.y").all_text_contents()))), 100)
            self.look(page, "storm-counter")

    def assert_peaks_are_the_worst_points(self):
        rows = self.stack.json("incidents?scope=deployment")["rows"]
        peaks = {row["key"]: row["peak"] for row in rows if row["ongoing"]}
        self.assertGreaterEqual(len(peaks), 12)
        for key_, peak in peaks.items():
            found = [one for one in self.decisions[key_] if one["discovery"] and one["seq"] > ONSET]
            self.assertEqual(peak["seq"], max(found, key=lambda one: abs(one["value"] - one["expected"]))["seq"])
        for page in self.each_at(self.link(search=LATENCY)):
            told = numbers(page.locator("#incidents .row").get_by_text("Peak").inner_text())[0]
            self.assertAlmostEqual(told, max(one["value"] for one in self.decisions[LATENCY]), delta=0.001)
        return peaks

    def test_long_names_are_shown_whole(self):
        for page in self.each_at(self.link(search="payments queue")):
            names = [key("queue", LONG, host) for host in ["web-17", "web-170"]]
            expect(page.locator("#keys .name")).to_have_text(names)
            self.look(page, "long-names")
            self.press(page, "#keys .row")
            expect(page.locator("#key h1")).to_have_text(names[0])
            self.look(page, "long-name")

    def test_zoom_works_by_keyboard_and_by_touch(self):
        def span(page):
            since, until = (int(re.search(rf"{name}=(\d+)", page.evaluate("location.hash"))[1]) for name in ["since", "until"])
            return (until - since) / 60_000

        def touch(page, stack, *fingers):
            """Each finger goes from one share of the chart's width to another."""
            before = page.evaluate("location.hash")
            page.locator(f"{stack} .plot").first.scroll_into_view_if_needed()
            box, session = page.locator(f"{stack} .plot").first.bounding_box(), page.context.new_cdp_session(page)
            for at, kind in enumerate(["touchStart", *["touchMove"] * 4]):
                shares = [start + (end - start) * at / 4 for start, end in fingers]
                points = [{"x": box["x"] + share * box["width"], "y": box["y"] + 70} for share in shares]
                session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
            session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
            page.wait_for_function("(before) => location.hash !== before", arg=before)

        for url, stack, chosen in [(self.shop(), "#suspects", "at="), (self.link(key=LATENCY), "#charts", "point=")]:
            desktop, phone = self.each_at(url)
            desktop.press(stack, "+")
            half = span(desktop)
            desktop.press(stack, "+")
            self.assertAlmostEqual(span(desktop), half / 2, delta=0.01)
            shown = desktop.inner_text(f"{stack} .range")
            desktop.press(stack, "Shift+ArrowLeft")
            self.assertNotEqual(desktop.inner_text(f"{stack} .range"), shown)
            desktop.press(stack, "ArrowLeft")
            self.assertIn(chosen, desktop.url)
            desktop.press(stack, "0")
            self.assertNotIn("since", desktop.url)

            phone.tap(f"{stack} [data-act=zoom-in]")
            self.assertAlmostEqual(span(phone), half, delta=0.01)
            touch(phone, stack, (0.3, 0.72))
            self.assertAlmostEqual(span(phone), half / 2, delta=half / 20)
            touch(phone, stack, (0.5, 0.4), (0.7, 0.8))
            self.assertAlmostEqual(span(phone), half / 4, delta=half / 20)
            phone.locator(f"{stack} .plot").first.tap()
            self.assertIn(chosen, phone.url)
            self.look(phone, f"zoomed-{stack[1:]}")

    def test_search_finds_keys_and_problems_as_people_type_them(self):
        for page in self.each_at(self.stack.url):
            for text, keys, problems in [("host=web-17", 18, 2), ("LATENCY checkout", 2, 1), ("team = find", 6, 0), ("service=“web” queue", 2, 0)]:
                page.fill("#search", text)
                expect(page.locator("#keys h2 small")).to_have_text(f"12 of {keys}" if keys > 12 else str(keys))
                expect(page.locator("#problems .row")).to_have_count(problems)

    def test_the_address_keeps_the_search_the_point_and_what_is_unfolded(self):
        def reopened(page, view):
            before, url = page.inner_text(view), page.url
            page.goto("about:blank")
            page.goto(url)
            expect(page.locator(view)).to_have_text(before, use_inner_text=True)

        for page in self.each_at(self.stack.url):
            page.fill("#search", "team=shop")
            expect(page.locator("#keys h2 small")).to_have_text("12")
            self.press(page, "#open button.row")
            expect(page.locator("#open .group a.row").first).to_be_visible()
            reopened(page, "#open")
            expect(page.locator("#search")).to_have_value("team=shop")
            self.press(page, "#open .group a.row")
            for act in ["previous", "previous", "zoom-in", "fold statistics"]:
                self.press(page, f"#charts [data-act='{act}']")
            expect(page.locator("#charts figcaption b").last).to_have_text("Capacity")
            expect(page.locator("#why h2")).to_have_text("Why this was not flagged")
            reopened(page, "#key .detail")
            self.look(page, "storm-statistics")
            page.goto(self.shop())
            self.press(page, "#suspects .fold")
            expect(page.locator("#suspects .plot")).to_have_count(5)
            self.press(page, "#suspects [data-act=next]")
            reopened(page, "#suspects")

    def test_a_label_that_holds_html_stays_text(self):
        for page in self.each_at(self.link(search=HOSTILE)):
            expect(page.locator("#problems .name")).to_have_text([HOSTILE])
            self.press(page, "#open button.row")
            expect(page.locator("#open .labels").first).to_contain_text(f"service={HOSTILE}")
            self.look(page, "hostile-front")
            self.press(page, "#problems .row")
            for part in ["#problem-title h1", "#problem-title .label", ".suspect .name", "#paged"]:
                expect(page.locator(part)).to_contain_text(HOSTILE)
            self.look(page, "hostile-problem")
            self.press(page, "#suspects a.key")
            expect(page.locator("#key h1")).to_contain_text("<script>alert(2)</script>")
            self.look(page, "hostile-key")
            page.goto(f"{self.stack.url}#problem={quote(HOSTILE)}")
            expect(page.locator("#problem-title")).to_contain_text(f"Its name is {HOSTILE}.")
            self.look(page, "hostile-address")

    def test_z_last_the_charts_and_peaks_outlive_a_killed_instance_and_a_restart(self):
        stack, peaks = self.stack, self.assert_peaks_are_the_worst_points()
        roles = {port: [one["role"] for one in stack.json("status", port)["partitions"]] for port in stack.ports}
        joiner = next(port for port in stack.ports if "join" in roles[port])
        fronts = [self.open_screen(page.viewport_size["width"]) for page in self.pages]
        for front, problem in zip(fronts, self.each_at(self.shop())):
            front.goto(stack.url)
            expect(front.locator("#problems .row")).to_have_count(2)
            self.assert_charts_show_the_onset(problem)

        stack.instances[joiner].kill()
        named = f"Instance 127.0.0.1:{joiner} does not answer"
        for front, problem in zip(fronts, self.pages):
            expect(front.locator("#fleet")).to_contain_text(named)
            expect(front.locator("#state")).not_to_have_class(re.compile("good"))
            expect(front.locator("#keys .row")).to_have_count(12)
            expect(front.locator("#problems .row")).to_have_count(2)
            expect(problem.locator("#doubts")).to_contain_text(named)
            expect(problem.locator("#problem-title")).to_contain_text("as it last stood")
        for front, problem in zip(fronts, self.pages):
            self.look(front, "killed-front")
            self.look(problem, "killed-problem")
        stack.await_settled()
        for page in self.each_at(self.shop()):
            self.assert_charts_show_the_onset(page)

        for instance in stack.instances.values():
            instance.send_signal(signal.SIGKILL if instance.poll() else signal.SIGTERM)
            instance.wait()
        for page in self.pages:
            expect(page.locator("#state")).to_have_text("Out of date")
            self.look(page, "stale-problem")
        for port in stack.ports:
            stack.start_instance(port)
        stack.await_settled()
        self.assertEqual(self.assert_peaks_are_the_worst_points(), peaks)
        for page in self.each_at(self.shop()):
            self.assert_charts_show_the_onset(page)
            page.goto(self.link(problem=self.problems["post"]["problem"]))
            expect(page.locator("#problem-title .pill")).to_have_text("closed: recovered")
            page.goto(self.link(key=LATENCY, since=1000 * story.START, until=1000 * (story.START + 60 * story.STEPS)))
            expect(page.locator("#charts .gap")).to_contain_text("History is missing before")
            self.look(page, "restored-gap")
            page.goto(self.link(key=key("queue", "search")))
            expect(page.locator("#charts")).to_contain_text("History is missing: no event")
