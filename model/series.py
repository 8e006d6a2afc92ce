"""A labelled series, and the features that `sast` measures on it."""

import subprocess
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
# A discovery this many rows from a label is no false alarm, and one this soon after a fault is part of it.
NEAR, QUIET = 7, 30


@dataclass
class Series:
    seconds: Floats
    values: Floats
    # 1 in a fault, 0 outside one, and NaN where nobody can say.
    truth: Floats
    weight: Floats


@dataclass
class Measured:
    """The rows of a series that pass the screen."""

    rows: NDArray[np.int64]
    features: NDArray[np.float32]
    truth: Floats
    weight: Floats


def runs(marked: NDArray[np.bool_]) -> list[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


class Measurer:
    """Runs the product's own code, so that the fit sees what the operator will."""

    def __init__(self, sast: str) -> None:
        self.command = [sast, "study", "features"]
        lines = subprocess.check_output([*self.command, "--names"], text=True).splitlines()
        self.names = [line.split()[0] for line in lines]
        self.effects = [int(line.split()[1]) for line in lines]

    def measure(self, batch: Sequence[Series]) -> list[Measured]:
        present = [np.flatnonzero(~np.isnan(series.values)) for series in batch]
        request = bytearray()
        for series, rows in zip(batch, present, strict=True):
            events = np.empty(len(rows), [("time", "<i8"), ("value", "<f8")])
            events["time"], events["value"] = 1000 * series.seconds[rows], series.values[rows]
            request += len(rows).to_bytes(4, "little") + events.tobytes()
        answer = subprocess.run(self.command, input=request, stdout=subprocess.PIPE, check=True).stdout
        layout = np.dtype([("row", "<u4"), ("features", "<f4", len(self.names))])
        measured, at = [], 0
        for series, rows in zip(batch, present, strict=True):
            found = np.frombuffer(answer, layout, int.from_bytes(answer[at : at + 4], "little"), at + 4)
            at += 4 + found.nbytes
            screened = rows[found["row"]]
            truth, weight = series.truth[screened], series.weight[screened]
            measured.append(Measured(screened, found["features"].copy(), truth, weight))
        return measured
