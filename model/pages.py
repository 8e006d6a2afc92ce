"""Print the manual's figures on pages: `sast replay --problems` on real recordings, against their labels."""

import argparse
import csv
import gzip
import json
import re
import statistics
import subprocess
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

ALPHAS = (0.05, 0.2)
# In steps: a page may be this early or late for its fault, and its cause is read this long after it.
EARLY, LATE, SETTLING = 2, 7, 3
WARMUP, MINUTE, WEEK = 150, 60, 604_800
AS_INDICATORS = """indicator=[{name="i", expr='max by (service, m) (value)', metric.min_change="30%"}]"""


@dataclass
class Recording:
    lines: str
    settings: list[str]
    step: float
    start: int
    end: int
    faults: list[dict[str, Any]]


def graphite_name(key: str) -> str:
    tags = (f"{name}={re.sub('[; ]', '_', value)}" for name, value in re.findall(r'(\w+)="([^"]+)"', key))
    return ";".join([key.partition("{")[0], *tags])


def read(path: Path, as_indicators: bool) -> Recording:
    """A whole system, whose folder has a set.json; or else one entity, with a column of labels."""
    with gzip.open(path, "rt", newline="") as file:
        header, *rows = csv.reader(file)
    name, times = path.name.removesuffix(".csv.gz"), [int(float(row[0])) for row in rows]
    step = statistics.median(later - time for time, later in pairwise(times))
    if (about := path.with_name("set.json")).exists():
        whole = json.loads(about.read_text())
        names, settings, case = [graphite_name(key) for key in header[1:]], whole["settings"], whole["cases"][name]
        start, faults = case["from"], case["faults"]
    else:
        names = [f"value;service={name};m={number}" for number in range(len(header) - 2)]
        settings = [AS_INDICATORS, f"indicators.step={step:.0f}s"] if as_indicators else ["problem.by=service"]
        labelled = [(time, row[-1]) for time, row in zip(times, rows, strict=True)][WARMUP:]
        start = next((time for time, label in labelled if label), labelled[0][0])
        spans = [list(span) for label, span in groupby(labelled, key=lambda one: one[1]) if label == "1"]
        faults = [{"start": span[0][0], "end": span[-1][0], "cause": name} for span in spans]
    cells = ((one, cell, time) for time, row in zip(times, rows, strict=True) for one, cell in zip(names, row[1:], strict=False))
    lines = "".join(f"{one} {cell} {time}\n" for one, cell, time in cells if cell)
    return Recording(lines, ["input.format=graphite", *settings], step, start, times[-1], faults)


def tally(binary: str, recording: Recording, alpha: float) -> Counter[str]:
    settings = [f"--set={setting}" for setting in [*recording.settings, f"test.alpha={alpha}"]]
    command = [binary, "replay", "-", "--problems", *settings]
    output = subprocess.run(command, input=recording.lines, capture_output=True, text=True, check=True).stdout
    records, step, found = [json.loads(line) for line in output.splitlines()], recording.step, set()
    counts = Counter(faults=len(recording.faults), seconds=recording.end - recording.start)
    for page in records:
        at = page["at"] / 1000
        if page["state"] != "open" or at < recording.start:
            continue
        spans = ((one["start"] - EARLY * step, one["end"] + max(MINUTE, LATE * step)) for one in recording.faults)
        number = max((number for number, (first, last) in enumerate(spans) if first <= at <= last), default=None)
        counts["false" if number is None else "repeats" if number in found else "found"] += 1
        if number is not None and number not in found:
            found.add(number)
            until = 1000 * (at + max(MINUTE, SETTLING * step))
            *_, settled = (one for one in records if one["problem"] == page["problem"] and one["at"] <= until)
            counts["causes"] += settled["suspects"][0]["entity"] == recording.faults[number]["cause"]
    return counts


def tallies(binary: str, as_indicators: bool, path: Path) -> list[Counter[str]]:
    recording = read(path, as_indicators)
    return [tally(binary, recording, alpha) for alpha in ALPHAS]


def cell(counts: Counter[str]) -> str:
    if not counts["faults"]:
        return f"{WEEK * counts['false'] / counts['seconds']:.2f} pages an entity a week"
    share = counts["false"] / max(1, counts["false"] + counts["found"])
    return (
        f"{counts['found']} of {counts['faults']} found, {counts['causes']} with the cause first; "
        f"{counts['false']} false ({share:.0%}), {counts['repeats']} repeats"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary")
    parser.add_argument("sets", nargs="+", type=Path, help="folders of .csv.gz files, as model/README.md describes")
    parser.add_argument("--as-indicators", action="store_true", help="make each series of one entity an indicator")
    args = parser.parse_args()
    print("| Set |", " | ".join(f"alpha {alpha}" for alpha in ALPHAS), "|")
    for folder in args.sets:
        with ThreadPoolExecutor(2) as pool:
            rows = list(pool.map(partial(tallies, args.binary, args.as_indicators), sorted(folder.glob("*.csv.gz"))))
        print(f"| {folder.name} |", " | ".join(cell(sum(column, Counter())) for column in zip(*rows, strict=True)), "|")


if __name__ == "__main__":
    main()
