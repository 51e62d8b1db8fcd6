"""`graal-jax traffic`: the user equilibrium of a network in TNTP files."""

import math
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import graal_jax as gj
from graal_jax._cli import options, output, progress


def register(commands: Any) -> None:
    text = "find the user equilibrium of a road network in TNTP files"
    parser = commands.add_parser("traffic", help=text, description=text)
    parser.add_argument("net", type=Path, metavar="NET", help="the links")
    parser.add_argument("trips", type=Path, metavar="TRIPS", help="the demand")
    options.add(parser, "--gap", options.tolerance, 1e-8, "the relative gap to reach")
    options.add(parser, "--max-rounds", options.count, 1000, "the most searches for new paths")
    for name, unit in (("toll", "toll"), ("distance", "length")):
        text = f"the cost of a unit of {unit} (default: <{name.upper()} FACTOR> in NET, or 0)"
        parser.add_argument(f"--{name}-weight", type=options.weight, metavar="W", help=text)
    for flags, text in (
        (("--output", "-o"), "save from,to,flow,cost for each link, as CSV"),
        (("--plot",), "draw a map of congestion to FILE"),
        (("--nodes",), "the positions for --plot (default: NET with _node in place of _net)"),
    ):
        parser.add_argument(*flags, type=Path, metavar="FILE", help=text)
    parser.set_defaults(run=run)


def run(given: Namespace) -> None:
    nodes = given.nodes or given.net.with_name("_node".join(given.net.name.rsplit("_net", 1)))
    _check_outputs(given, nodes)
    try:
        weights = {"toll_weight": given.toll_weight, "distance_weight": given.distance_weight}
        network = gj.traffic.read_network(given.net, **weights)
        demand = gj.traffic.read_demand(given.trips)
        if given.plot:
            positions = gj.traffic.read_nodes(nodes)
            if missing := {*network.tail.tolist(), *network.head.tolist()} - positions.keys():
                raise options.Failure(f"{nodes} has no position for node {min(missing)}")
        found = _solve(network, demand, given)
    except ValueError as error:
        raise options.Failure(str(error)) from None

    flows, costs = np.asarray(found.flows), np.asarray(found.costs)
    print(
        f"network    {len(flows)} links, {len(demand.trips)} pairs, {demand.trips.sum():.10g} trips"
    )
    print(f"cost       {flows @ costs:.13g} in all, on {len(found.paths.flow)} paths")
    print(f"objective  {_beckmann(network, flows, costs):.13g}")
    print(f"converged  in {found.num_rounds} rounds, at gap {found.gap:.3e}")
    if given.output:
        rows = zip(*(x.tolist() for x in (network.tail, network.head, flows, costs)), strict=True)
        lines = ["from,to,flow,cost", *(",".join(map(repr, row)) for row in rows), ""]
        output.write(given.output, "\n".join(lines).encode())
    if given.plot:
        figure, (ax,) = output.figure(1)
        figure.set_size_inches(8, 7)
        gj.plot.congestion(network, flows, positions, ax=ax)
        output.write_figure(given.plot, figure)


def _check_outputs(given: Namespace, nodes: Path) -> None:
    if given.output:
        output.check_writable(given.output)
    if given.plot:
        output.check_figure(given.plot)
        if not given.nodes and (nodes == given.net or not nodes.exists()):
            raise options.Failure("--plot needs the positions of the nodes: give --nodes FILE")
    taken = {path.resolve() for path in (given.net, given.trips, nodes)}
    for path in filter(None, (given.output, given.plot)):
        if path.resolve() in taken:
            raise options.Failure(f"cannot write {path}: this command reads or writes it already")
        taken.add(path.resolve())


def _solve(network: Any, demand: Any, given: Namespace) -> Any:
    digits = lambda gap: -math.log10(min(max(gap, given.gap), 0.99))
    with progress.bar("traffic", digits(given.gap), counts=False) as show:
        report = lambda rounds, gap: show(digits(gap), f"round {rounds}, gap {gap:.1e}")
        limits = {"gap": given.gap, "max_rounds": given.max_rounds}
        found = gj.traffic.equilibrium(network, demand, callback=report, **limits)
    if not found.converged:
        spent = found.num_rounds == given.max_rounds
        remedy = "Raise --max-rounds" if spent else "It has stopped falling: loosen --gap"
        raise options.Failure(
            f"The gap is {found.gap:.3g} after {found.num_rounds} rounds. {remedy}."
        )
    return found


def _beckmann(network: Any, flows: np.ndarray, costs: np.ndarray) -> float:
    """The sum over the links of the integral of the cost."""
    delay = np.asarray(network.travel_time(flows)) - network.free_flow_time
    return flows @ (costs - delay * network.power / (network.power + 1))
