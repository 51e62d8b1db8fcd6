"""`graal-jax traffic`: the user equilibrium of a network in TNTP files."""

import math
import time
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
    text = "stop after about so long, and save the best flows so far (default: no limit)"
    parser.add_argument("--time-limit", type=options.weight, metavar="SECONDS", help=text)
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
    deadline = time.monotonic() + (math.inf if given.time_limit is None else given.time_limit)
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
        found = _solve(network, demand, given, max(deadline - time.monotonic(), 0))
    except ValueError as error:
        raise options.Failure(str(error)) from None

    flows, costs = np.asarray(found.flows), np.asarray(found.costs)
    _report(network, demand, found)
    if given.output:
        rows = zip(*(x.tolist() for x in (network.tail, network.head, flows, costs)), strict=True)
        lines = ["from,to,flow,cost", *(",".join(map(repr, row)) for row in rows), ""]
        output.write(given.output, "\n".join(lines).encode())
    if given.plot:
        figure, (ax,) = output.figure(1)
        figure.set_size_inches(8, 7)
        gj.plot.congestion(network, flows, positions, ax=ax)
        output.write_figure(given.plot, figure)
    if not found.converged:
        raise options.Failure(
            f"The time ran out at gap {found.gap:.3g}, so these flows are only the best so far. "
            "Raise --time-limit."
        )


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


def _solve(network: Any, demand: Any, given: Namespace, seconds: float) -> Any:
    """Flows that have converged, or whose time has run out."""
    digits = lambda gap: -math.log10(min(max(gap, given.gap), 0.99))
    with progress.bar("traffic", digits(given.gap), counts=False) as show:
        report = lambda rounds, gap: show(digits(gap), f"round {rounds}, gap {gap:.1e}")
        limits = {"gap": given.gap, "max_rounds": given.max_rounds, "time_limit": seconds}
        found = gj.traffic.equilibrium(network, demand, callback=report, **limits)
    spent = found.num_rounds == given.max_rounds
    if not found.converged and (spent or found.status is gj.Status.STALLED):
        remedy = "Raise --max-rounds" if spent else "It has stopped falling: loosen --gap"
        raise options.Failure(
            f"The gap is {found.gap:.3g} after {found.num_rounds} rounds. {remedy}."
        )
    return found


def _report(network: Any, demand: Any, found: Any) -> None:
    """The objective is Beckmann's: the sum over the links of the integral of the cost."""
    is_open = np.isfinite(network.free_flow_time)
    arrays = found.flows, found.costs, network.travel_time(found.flows), network.free_flow_time
    flows, costs, times, free, power = (np.asarray(x)[is_open] for x in (*arrays, network.power))
    links = f"{len(is_open)} links" + ("" if is_open.all() else f" ({(~is_open).sum()} closed)")
    print(f"network    {links}, {len(demand.trips)} pairs, {demand.trips.sum():.10g} trips")
    print(f"cost       {flows @ costs:.13g} in all, on {len(found.paths.flow)} paths")
    print(f"objective  {flows @ (costs - (times - free) * power / (power + 1)):.13g}")
    ending = "converged  in" if found.converged else "stopped    after"
    print(f"{ending} {found.num_rounds} rounds, at gap {found.gap:.3e}")
