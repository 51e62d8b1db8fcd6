"""AequilibraE's bi-conjugate Frank-Wolfe method, as a command that needs nothing of this project.

It reads a network and its trips from an `.npz`, and saves the flows and its history in another.
"""

import sys
import time

import numpy as np
import pandas as pd
from aequilibrae.matrix import AequilibraeMatrix
from aequilibrae.paths import Graph, TrafficAssignment, TrafficClass


def main(source: str, target: str, gap: str, iterations: str, cores: str) -> None:
    data = np.load(source)
    count, zones = len(data["tail"]), np.arange(1, len(data["trips"]) + 1)
    links = {"link_id": np.arange(1, count + 1), "direction": np.ones(count, np.int8)}
    links |= {"a_node": data["tail"], "b_node": data["head"]}
    links |= {name: data[name] for name in ("capacity", "b", "charge")}
    # It refuses a time of zero, and a power below one, which these networks have only with b = 0.
    links |= {"time": np.maximum(data["time"], 1e-12), "power": np.maximum(data["power"], 1)}
    graph = Graph()
    graph.network = pd.DataFrame(links)
    graph.prepare_graph(zones)
    graph.set_graph("time")
    graph.set_skimming([])
    graph.set_blocked_centroid_flows(bool(data["closed"]))

    matrix = AequilibraeMatrix()
    matrix.create_empty(zones=len(zones), matrix_names=["trips"], memory_only=True)
    matrix.index[:], matrix.matrices[:, :, 0] = zones, data["trips"]
    matrix.computational_view(["trips"])
    cars = TrafficClass("cars", graph, matrix)
    if data["charge"].any():
        cars.set_fixed_cost("charge")

    assignment = TrafficAssignment()
    assignment.set_classes([cars])
    assignment.set_vdf("BPR")
    assignment.set_vdf_parameters({"alpha": "b", "beta": "power"})
    assignment.set_capacity_field("capacity")
    assignment.set_time_field("time")
    assignment.set_algorithm("bfw")
    assignment.set_cores(int(cores))
    assignment.max_iter, assignment.rgap_target = int(iterations), float(gap)
    began = time.perf_counter()
    assignment.execute()
    seconds = time.perf_counter() - began
    flows = assignment.results()["PCE_tot"].reindex(links["link_id"]).fillna(0).to_numpy()
    np.savez(target, flows=flows, gaps=assignment.report()["rgap"].to_numpy(), seconds=seconds)


if __name__ == "__main__":
    main(*sys.argv[1:])
