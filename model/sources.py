"""Reads the public labelled metrics. README.md says where they come from and how they are laid out."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray
from series import NEAR, QUIET, Floats, Series, runs

METRICS = ("aiops", "mscloud", "asd", "smd")
# Its licence is not known, so nothing is fitted to it. It has no labels either.
UNLABELLED = "bitbrains"


@dataclass
class File:
    """The metrics of one service or machine, and the rows that its publishers labelled."""

    name: str
    labels: Floats
    keys: list[Series]


def read(data: Path, source: str) -> Iterator[File]:
    return read_nab(data / "nab") if source == "nab" else read_metrics(data / "metrics" / source)


def read_metrics(folder: Path) -> Iterator[File]:
    culprits = folder / "culprit_metrics.json"
    blame = json.loads(culprits.read_text()) if culprits.exists() else None
    paths = sorted(folder.glob("*.csv.gz"))
    if not paths:
        raise SystemExit(f"{folder} holds no .csv.gz file")
    for path in paths:
        name, table = path.name.removesuffix(".csv.gz"), pl.read_csv(path, infer_schema=False).cast(pl.Float64)
        seconds, labels = table["timestamp"].to_numpy(), table["label"].to_numpy()
        keys = []
        for metric in table.columns[1:-1]:
            shown = np.full(len(labels), blame is None)
            for fault in blame[name] if blame else []:
                shown[fault["rows"][0] : fault["rows"][1] + 1] |= metric in fault["metrics"]
            keys.append(labelled(seconds, table[metric].to_numpy(), labels, shown))
        yield File(name, labels, keys)


def read_nab(folder: Path) -> Iterator[File]:
    """A window is far wider than its fault, which lies at the middle. The rest of it is left unlabelled."""
    for name, windows in json.loads((folder / "windows.json").read_text()).items():
        table = pl.read_csv(folder / name, infer_schema=False)
        stamps = table["timestamp"].to_list()
        seconds = table["timestamp"].str.to_datetime().dt.epoch("s").cast(pl.Float64).to_numpy()
        labels = np.zeros(len(stamps))
        for window in windows:
            first, last = (stamps.index(end[:19]) for end in window)
            labels[first : last + 1] = np.nan
            labels[(first + last) // 2 - 3 : (first + last) // 2 + 4] = 1
        values = table["value"].cast(pl.Float64).to_numpy()
        yield File(name, labels, [labelled(seconds, values, labels, labels == 1)])


def labelled(seconds: Floats, values: Floats, labels: Floats, shown: NDArray[np.bool_]) -> Series:
    """Nobody can say what the rows around a fault are, nor those of a fault that another metric shows."""
    truth = labels.copy()
    for first, end in runs(labels == 1):
        truth[max(0, first - NEAR) : end + QUIET] = np.nan
    truth[shown & (labels == 1)] = 1
    return Series(seconds, values, truth, np.ones(len(values)))
