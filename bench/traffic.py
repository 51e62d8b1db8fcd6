"""`graal-jax traffic` beside AequilibraE, for the table of docs/benchmarks.md."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

import graal_jax as gj
from bench import report

# With the weights of toll and length, and the published least objective.
NETWORKS = {
    "SiouxFalls": (0, 0, 4231335.28710744),
    "Anaheim": (0, 0, None),
    "Barcelona": (0, 0, 1265654.92203176),
    "ChicagoSketch": (0.02, 0.04, 17313018.7387477),
}
_GAPS = (1e-6, 1e-8)
_PATIENCE = 15  # times our time to 1e-8, after which the peer is stopped


PeerTimes = tuple[dict[float, float], float, float]  # to each gap, its least gap, and its last


class Run(NamedTuple):
    seconds: float
    processor_seconds: float
    megabytes: float


def _run(*command: Any) -> Run:
    settings = {"JAX_ENABLE_COMPILATION_CACHE": "false", "AEQ_SHOW_PROGRESS": "FALSE"}
    began, quiet = time.perf_counter(), {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen(list(map(str, command)), env=os.environ | settings, **quiet)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, command
    return Run(time.perf_counter() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e3)


class Case:
    """A network whose zones are its first nodes, and that has no parallel links."""

    def __init__(self, name: str, data: Path, scratch: Path) -> None:
        self.path, self.scratch = lambda part: data / f"traffic/{name}_{part}.tntp", scratch
        self.toll, self.distance, self.objective = NETWORKS[name]
        self.net = net = gj.traffic.read_network(self.path("net"))
        demand = gj.traffic.read_demand(self.path("trips"))
        zones = max(demand.origin.max(), demand.destination.max())
        self.trips = np.zeros((zones, zones))
        self.trips[demand.origin - 1, demand.destination - 1] = demand.trips
        np.fill_diagonal(self.trips, 0)
        self.charge = self.toll * net.toll + self.distance * net.length
        fields = {name: getattr(net, name) for name in ("tail", "head", "capacity", "b", "power")}
        fields |= {"time": net.free_flow_time, "charge": self.charge, "trips": self.trips}
        np.savez(scratch / "case.npz", closed=net.first_thru_node is not None, **fields)

    def costs(self, flows: np.ndarray, mean: bool = False) -> np.ndarray:
        net = self.net
        delay = net.b * (flows / net.capacity) ** net.power / (net.power + 1 if mean else 1)
        return net.free_flow_time * (1 + delay) + self.charge

    def gap(self, flows: np.ndarray) -> float:
        net, costs, least = self.net, self.costs(flows), 0.0
        size = max(net.tail.max(), net.head.max())
        for origin, trips in enumerate(self.trips):
            usable = (net.tail >= (net.first_thru_node or 1)) | (net.tail == origin + 1)
            ends = net.tail[usable] - 1, net.head[usable] - 1
            graph = scipy.sparse.csr_array((costs[usable], ends), (size, size))
            least += trips[trips > 0] @ csgraph.dijkstra(graph, indices=origin)[trips.nonzero()]
        return abs(1 - least / (flows @ costs))

    def ours(self, gap: float) -> tuple[Run, np.ndarray]:
        out, files = self.scratch / "flows.csv", (self.path("net"), self.path("trips"))
        weights = "--toll-weight", self.toll, "--distance-weight", self.distance
        command = sys.executable, "-m", "graal_jax", "traffic", *files, *weights
        run = _run(*command, "--gap", gap, "--output", out)
        flows = np.loadtxt(out, delimiter=",", skiprows=1)[:, 2]
        assert self.gap(flows) <= gap + 1e-14
        return run, flows

    def peer(self, python: str, gap: float, iterations: int, *options: Any) -> tuple[float, Any]:
        script, out = Path(__file__).with_name("traffic_peer.py"), self.scratch / "peer.npz"
        run = _run(python, script, self.scratch / "case.npz", out, gap, iterations, *options)
        return run.seconds, dict(np.load(out))

    def peer_times(self, python: str, allowed: float) -> PeerTimes:
        """On the better number of cores, with the conjugacy that reaches the smaller gap.

        If both reach the looser of our gaps, the one that is there first.
        """
        pace = lambda cores: self.peer(python, 0, 10, cores, "exact")[1]["seconds"] / 10
        least, cores = min((pace(n), n) for n in {1, os.cpu_count() or 1})
        run = lambda way: self.peer(python, min(_GAPS), int(allowed / least), cores, way)
        found = [self._times(*run(way)) for way in ("approximate", "exact")]
        return min(found, key=lambda x: (max(x[1], *_GAPS), x[0][max(_GAPS)]))

    def _times(self, seconds: float, out: Any) -> PeerTimes:
        gaps, pace = out["gaps"], out["seconds"] / len(out["gaps"])
        spared = lambda gap: len(gaps) - 1 - np.argmax(gaps <= gap) if min(gaps) <= gap else 0
        return (
            {gap: seconds - pace * spared(gap) for gap in _GAPS},
            min(gaps),
            self.gap(out["flows"]),
        )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.traffic", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder with traffic/*.tntp")
    parser.add_argument("--peer", metavar="PYTHON", required=True, help="one with aequilibrae 2")
    parser.add_argument("--write", action="store_true", help="update docs/benchmarks.md")
    given = parser.parse_args()
    rows = []
    for name in NETWORKS:
        with tempfile.TemporaryDirectory() as scratch:
            case = Case(name, given.data, Path(scratch))
            run, flows = case.ours(1e-10)
            _, _, best, costs = np.loadtxt(case.path("flow"), skiprows=1).T
            objective = case.objective or best @ case.costs(best, mean=True)
            assert abs(flows @ case.costs(flows, mean=True) / objective - 1) < 1e-10
            error = abs(case.costs(flows) - costs).max()
            ours = {gap: case.ours(gap)[0].seconds for gap in _GAPS}
            theirs, least, last = case.peer_times(given.peer, _PATIENCE * ours[min(_GAPS)])
        ratios = ("over " * bool(least > x) + report.number(theirs[x] / ours[x]) for x in _GAPS)
        rows.append([name, f"{run.seconds:.1f}", f"{error:.0e}", *ratios, f"{last:.0e}"])
        print(*rows[-1], run, file=sys.stderr, flush=True)
    header = "network", "seconds to 1e-10", "worst cost error", "times faster to 1e-6", "to 1e-8"
    table = report.table((*header, "its last gap"), rows)
    report.publish("traffic", f"{table}\n\n{report.machine()}", given.write)


if __name__ == "__main__":
    main()
