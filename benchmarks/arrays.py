"""CPU seconds of sums over a scan of 100 × 100 correlators, and how they grow with its points."""

import time

import numpy as np

import qiskit_hwlearn as hw

SIZE = 100
SHOTS = 1000
SIGNS = (-1.0) ** np.arange(SIZE)
SUMS = {
    "result.sum(axis=(1, 2))": lambda result: result.sum(axis=(1, 2)),
    "derive, a sum at each point": lambda result: hw.derive(lambda c: c.sum(axis=(1, 2)), result),
    "derive, one sum of all": lambda result: hw.derive(np.sum, result),
    "derive, a staggered sum": lambda result: hw.derive(lambda c: SIGNS @ c @ SIGNS, result),
    "derive, a sum of squares": lambda result: hw.derive(lambda c: (c**2).sum((1, 2)), result),
    "2 * result": lambda result: 2 * result,
    "result[:, 30]": lambda result: result[:, 30],
}


def seconds(points):
    bits = np.random.default_rng(0).random((points * SHOTS, SIZE)) < 0.3
    records = hw.Records.from_bits("Z", bits, labels={"time": np.arange(points).repeat(SHOTS)})
    result = hw.correlations(records, by="time")
    for function in SUMS.values():
        start = time.process_time()
        function(result)
        yield time.process_time() - start


if __name__ == "__main__":
    list(seconds(1))
    for name, few, many in zip(SUMS, seconds(5), seconds(20), strict=True):
        print(f"{name}: {many:.2f} s for 20 points, {many / few:.1f} times that for 5")
