"""Opens the live page and reports as a person would."""

import json
import os
import random
import re
import shutil
import subprocess
import tempfile
import unittest
import uuid
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

SAST = os.environ["SAST_TEST_BINARY"]
BROKERS = os.environ["SAST_TEST_BROKERS"]
SCRIPT_KEY = "<script>alert(1)</script>"
ODD_KEYS = ["</script><!--<script>", '"><img src=x onerror=alert(2)>', "a&b=c#d %2F+ü"]
PATIENCE_MILLIS = 120_000
START = 1_767_225_600_000
# A resize replaces the charts a moment later, so one step both finds and measures the chart.
WIDE_CHART_BOX = """() => {
  const chart = document.querySelector("#charts svg");
  return chart.width.baseVal.value > 390 && chart.getBoundingClientRect().toJSON();
}"""


def events(keys, steps, field="z", mean=0.0, timed=True):
    noise = random.Random(1)
    return [
        {"key": key, field: noise.gauss(mean, 0.7)}
        | ({"timestamp": START + 60_000 * step} if timed else {})
        for step in steps
        for key in keys
    ]


def as_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def sast(*arguments, given=""):
    command = [SAST, *arguments]
    return subprocess.run(command, input=given, text=True, capture_output=True, check=True).stdout


def produce(topic, records):
    libs = os.environ["SAST_TEST_KAFKA_LIBS"]
    java = ["java", "-XX:TieredStopAtLevel=1", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"]
    java += ["-cp", f"{libs}/*", "integration/browser/Produce.java"]
    subprocess.run([*java, BROKERS, topic], input=as_lines(records), text=True, check=True)


def new_topic():
    name = f"browser-{uuid.uuid4().hex[:10]}"
    sast("generate", "--events", "0", "--brokers", BROKERS, "--topic", name, "--partitions", "1")
    return name


class PageTest(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        playwright = sync_playwright().start()
        cls.addClassCleanup(playwright.stop)
        cls.browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        expect.set_options(timeout=PATIENCE_MILLIS)

    def setUp(self):
        self.page = self.browser.new_page(timezone_id="UTC")
        self.addCleanup(self.page.close)
        self.page.set_default_timeout(PATIENCE_MILLIS)
        self.faults, self.requests = [], []
        self.page.on("console", lambda message: self.faults.append(message.text))
        self.page.on("pageerror", lambda error: self.faults.append(error.stack))
        self.page.on("dialog", lambda dialog: (self.faults.append("a dialog"), dialog.dismiss()))
        self.page.on("request", lambda request: self.requests.append(request.url))

    def look(self, name):
        """In each size and scheme, nothing sticks out sideways and no number is broken."""
        for size, width in [("narrow", 390), ("wide", 1280)]:
            self.page.set_viewport_size({"width": width, "height": 800})
            self.page.wait_for_function("() => document.documentElement.scrollWidth <= innerWidth")
            self.assertNotRegex(self.page.inner_text("body"), "NaN|undefined|Infinity|false,")
            for scheme in ["dark", "light"] if "SAST_TEST_SCREENSHOTS" in os.environ else []:
                self.page.emulate_media(color_scheme=scheme)
                self.page.wait_for_timeout(300)
                path = Path(os.environ["SAST_TEST_SCREENSHOTS"], f"{name}-{size}-{scheme}.png")
                self.page.screenshot(path=path, full_page=True)
        self.assertEqual(self.faults, [])

    def open_report(self, records, *options):
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        path = Path(folder.name, "report.html")
        decisions = sast("replay", "-", *options, given=as_lines(records)) if records else ""
        sast("report", "-", "-o", str(path), given=decisions)
        self.page.goto(path.as_uri())

    def open_incident(self, key, *titles):
        self.page.fill("#search", key)
        row = self.page.locator("#incidents .row").filter(has=self.page.get_by_text(key, exact=True))
        row.first.click()
        expect(self.page.locator("#key h1")).to_have_text(key)
        expect(self.page.locator("#why h2")).to_have_text("Why this was flagged")
        expect(self.page.locator("#charts figcaption b")).to_have_text(list(titles))
        self.assertRegex(self.page.locator("#charts path.found").first.get_attribute("d"), r"^M\d")

    def start_operator(self, name, *settings):
        command = [SAST, "run", "--brokers", BROKERS, "--input", name, "--output", f"{name}-out", "--group", name]
        command += [word for setting in ["http.listen=127.0.0.1:0", *settings] for word in ["--set", setting]]
        operator = self.enterContext(subprocess.Popen(command, stderr=subprocess.PIPE, text=True))
        self.addCleanup(operator.kill)
        return operator, next(found[0] for line in operator.stderr if (found := re.search(r"http://\S+/", line)))

    def test_a_fleet_is_never_quiet_while_it_warms_up_or_stays_broken(self):
        name, noise = new_topic(), random.Random(2)
        faults = {(host, "latency"): 400 for host in range(45)} | {(60, "cpu"): 401, (80, "memory"): 430}

        def rounds(steps):
            return [
                {
                    "key": f"web-{host}/{metric}",
                    "timestamp": START + 60_000 * step,
                    "value": usual * noise.gauss(2 if step >= faults.get((host, metric), step + 1) else 1, 0.02),
                    "labels": {"host": f"web-{host}", "zone": "b" if host < 45 else "a", "env": "prod"},
                }
                for step in steps
                for host in range(250)
                for metric, usual in [("latency", 200), ("cpu", 30), ("memory", 4e9), ("requests", 900)]
                if step < 450 or host != 99 or metric == "requests"
            ]

        settings = ["incident.silence=5m", "test.alpha=0.02"]
        operator, address = self.start_operator(name, *settings)
        self.page.goto(address)
        headline = self.page.locator("#headline h1")
        produce(name, rounds(range(50)))
        expect(headline).to_have_text("1,000 of 1,000 keys are warming up")
        self.look("warming")

        produce(name, rounds(range(50, 600)))
        expect(self.page.locator("#tiles")).to_contain_text("600K events decided")
        groups = ["45 keys rose together", "3 keys stopped together", "web-80/memory", "web-60/cpu"]
        for look in ["broken", "restored"]:
            expect(headline).to_have_text("50 of 1,000 keys are alarming")
            expect(self.page.locator("#open .name")).to_have_text(groups)
            expect(self.page.locator("#open .labels").first).to_have_text("latencyenv=prodzone=b")
            self.look(look)
            self.page.click("#open button")
            self.page.click("#open a.row")
            expect(self.page.locator("#key-title")).to_contain_text("the key has not come back")
            self.look(f"{look}-key")
            self.page.goto("about:blank")
            operator.terminate()
            operator, address = self.start_operator(name, *settings)
            self.page.goto(address)

    def test_the_live_page_goes_from_empty_to_quiet_to_alarming(self):
        name = new_topic()
        operator, address = self.start_operator(name)

        self.page.goto(address)
        headline = self.page.locator("#headline h1")
        expect(headline).to_have_text("Waiting for events")
        self.look("empty")

        produce(name, events([SCRIPT_KEY, *ODD_KEYS, "web-1/latency", "db-1/" + "long" * 40], range(100)))
        expect(self.page.locator("#tiles")).to_contain_text("600 events decided")
        expect(headline).to_have_text("All quiet")
        self.look("quiet")

        produce(name, [*events([SCRIPT_KEY, *ODD_KEYS], range(100, 110), mean=8), {"key": "k", "p": 7}])
        expect(headline).to_have_text("4 of 6 keys are alarming")
        expect(self.page.locator("#notices")).to_contain_text("1 out_of_range")
        self.look("alarming")

        for key in [*ODD_KEYS, SCRIPT_KEY]:
            self.page.click(".brand")
            self.open_incident(key, "z-value", "Clfdr against the barrier", "Capacity")
        expect(self.page.locator("#why")).to_contain_text("1 Jan 2026, 01:40:00")
        self.look("key")
        self.page.press("#charts", "ArrowLeft")
        expect(self.page.locator("#why h2")).to_have_text("Why this was not flagged")
        self.assertEqual(self.faults, [])
        self.assertEqual([url for url in self.requests if not url.startswith(address)], [])

        operator.kill()
        expect(self.page.locator("#state")).to_have_text("Unreachable")

    def test_a_report_shows_an_incident_and_fetches_nothing(self):
        keys = [SCRIPT_KEY, *ODD_KEYS]
        burst = events(keys, range(300, 310), mean=8)
        self.open_report(events([*keys, "calm"], range(300)) + burst + events(keys, range(310, 600)))
        expect(self.page.locator("#headline h1")).to_have_text("4 incidents on 4 of 5 keys")
        self.look("report")
        for key in keys:
            self.page.click(".brand")
            self.open_incident(key, "z-value", "Clfdr against the barrier", "Capacity")
        self.look("report-key")

        area = self.page.wait_for_function(WIDE_CHART_BOX).json_value()
        self.page.mouse.move(area["x"] + 100, area["y"] + 50)
        self.page.mouse.down()
        self.page.mouse.move(area["x"] + 200, area["y"] + 50)
        self.page.mouse.up()
        expect(self.page.locator("#ranges [aria-current]")).to_have_text("Zoomed in")
        expect(self.page.locator("#why h2")).to_have_text("Why this was not flagged")
        self.assertEqual((self.faults, len(self.requests)), ([], 1))

    def test_an_empty_report_says_so(self):
        self.open_report([])
        expect(self.page.locator("#headline h1")).to_have_text("No decisions")
        self.look("report-empty")

    def test_a_measurement_shows_with_its_forecast(self):
        self.open_report(events(["m"], range(3000), "value", 50) + events(["m"], range(3000, 3010), "value", 90))
        self.open_incident("m", "Measurement", "Clfdr against the barrier", "Capacity")
        expect(self.page.locator("#why")).to_contain_text("against a forecast of")
        self.look("report-measurement")
        self.page.goto(self.page.url.split("#")[0] + "#key=m&from=1&to=1")
        expect(self.page.locator("#why")).to_contain_text("warming up")

    def test_a_p_value_procedure_shows_its_level_without_timestamps(self):
        records = [{"key": "p", "p": p} for p in [0.3, 0.9, 1, 0, 1e-300, 0.5]]
        self.open_report(records, "--set", "test.procedure=lord", "--format", "csv")
        self.page.click("#incidents .row")
        expect(self.page.locator("#charts")).to_contain_text("p-value against the level")
        expect(self.page.locator("#why")).to_contain_text("is within the level of")
        self.look("report-level")

    def test_extreme_and_single_decisions_are_drawn(self):
        self.open_report([{"key": "far", "z": z} for z in [1e308, -1e308, 0]] + [{"key": "one", "clfdr": 0}])
        self.open_incident("far", "z-value", "Clfdr against the barrier", "Capacity")
        self.look("report-extreme")
        self.page.click(".brand")
        self.open_incident("one", "Clfdr against the barrier", "Capacity")
        self.look("report-single")


if __name__ == "__main__":
    unittest.main()
