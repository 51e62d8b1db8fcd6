"""AequilibraE 2's bi-conjugate Frank-Wolfe, as a command that needs nothing of this project.

It reads a network and its trips from an `.npz`, and saves the flows and its history in another.
"""

import sys
import time

import numpy as np
import pandas as pd
from aequilibrae.matrix import AequilibraeMatrix
from aequilibrae.routing import Network
from aequilibrae.traffic import TrafficAssignment, TrafficClass
from aequilibrae.traffic.vdf import bpr


def main(source: str, target: str, gap: str, iterations: str, cores: str, conjugacy: str) -> None:
    data = np.load(source)
    count, zones = len(data["tail"]), np.arange(1, len(data["trips"]) + 1)
    links = {"link_id": np.arange(1, count + 1), "direction": np.ones(count, np.int8)}
    links |= {"a_node": data["tail"], "b_node": data["head"]}
    links |= {name: data[name] for name in ("capacity", "b", "charge")}
    # It refuses a time of zero, and a power below one, which these networks have only with b = 0.
    links |= {"time": np.maximum(data["time"], 1e-12), "power": np.maximum(data["power"], 1)}
    matrix = AequilibraeMatrix(zones)
    matrix["trips"] = data["trips"]
    cars = TrafficClass(
        mode="c",
        cost="time",
        demand=matrix,
        fixed_cost_field="charge" if data["charge"].any() else None,
        graph_options={"block_centroid_flows": bool(data["closed"])},
    )
    assignment = TrafficAssignment(
        network=Network(pd.DataFrame(links | {"modes": "c"}), centroids=zones),
        classes=[cars],
        time_field="time",
        capacity_field="capacity",
        vdf=bpr,
        name_mapping={"alpha": "b", "beta": "power"},
        algorithm="bfw",
    )
    began = time.perf_counter()
    assignment.execute(
        max_iterations=int(iterations), rgap=float(gap), cores=int(cores), bfw_conjugacy=conjugacy
    )
    seconds = time.perf_counter() - began
    flows = assignment.results()["PCE_tot"].reindex(links["link_id"]).fillna(0).to_numpy()
    np.savez(target, flows=flows, gaps=assignment.report()["rgap"].to_numpy(), seconds=seconds)


if __name__ == "__main__":
    main(*sys.argv[1:])
