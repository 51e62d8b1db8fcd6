"""`graal-jax traffic`, on Braess's network as people would save it."""

import gzip
import sys

import numpy as np
import pytest
from test_cli import fails

import graal_jax as gj
from graal_jax._cli.main import main

NET = """<NUMBER OF ZONES> 2
<NUMBER OF NODES> 4
<FIRST THRU NODE> 3
<NUMBER OF LINKS> 5
<END OF METADATA>
~ from to capacity length time b power speed toll type ;
1 30 1 0 1 1 1 0 0 1 ;
30 2 1 0 4 0 1 0 0 1 ;
1 400 1 0 4 0 1 0 0 1 ;
400 2 1 0 1 1 1 0 0 1 ;
30 400 1 2 0.5 0 1 0 4 1 ;
"""
TRIPS = """<NUMBER OF ZONES> 2
<TOTAL OD FLOW> 13.0
<END OF METADATA>
Origin 1
1 : 6.0; 2 : 4.0;
Origin 2
1 : 0.0; 2 : 3.0;
"""
NODES = "node x y ;\n1 0 0 ;\n2 2 0 ;\n30 1 1 ;\n400 1 -1 ;\n"
SAVED = {
    "clean": str.encode,
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "comments": lambda text: text.replace("\n", " ~ Straße\n\n").encode("latin-1"),
    "no metadata": lambda text: text.split("<END OF METADATA>")[-1].encode(),
    "rows run together": lambda text: (
        text.replace(";\n30 4", "; 30 4").replace("A>\nO", "A> O").encode()
    ),
    "no semicolons": lambda text: text.replace(";", "").rstrip().encode(),
}
REFUSED = {
    "net.tntp, line 8: free_flow_time must not be neg": (NET.replace("2 1 0 4", "2 1 0 -4"), TRIPS),
    "line 8: a link has 9 numbers": (NET.replace("2 1 0 4", "2 1 0 "), TRIPS),
    "line 8: free_flow_time must be a finite": (NET.replace("2 1 0 4", "2 1 0 nan"), TRIPS),
    "line 7: the number in column 4": (NET.replace("1 0 1 1", "1  1 1").replace(" ", "\t"), TRIPS),
    "line 6: the header names no column capacity": (NET.replace("capacity", "lanes"), TRIPS),
    "line 1: unlike the others": (NET, "Origin 1 1 : 6; 2 : 4"),
    "line 7: capacity is 0": (NET.replace("30 1 0 1", "30 0 0 1"), TRIPS),
    "line 10: there are 4 links": (NET[: NET.index("30 400")], TRIPS),
    "line 11: unlike the others": (NET[:-3], TRIPS),
    "line 4: 5,000,000,000 links are past": (NET.replace("LINKS> 5", "LINKS> 5e9"), TRIPS),
    "line 1: the file ends before any data": ("", TRIPS),
    "trips.tntp, line 7: there are trips from node 2 to node 1": (NET, TRIPS.replace("0.0", "1")),
    "line 5: the number of trips to 2 is missing": (NET, TRIPS.replace("4.0", "")),
    "line 5: the number of trips to 2 must not": (NET, TRIPS.replace("4.0", "-4")),
    "line 5: the trips add up to 10": (NET, TRIPS[: TRIPS.index("Origin 2")]),
    "line 4: expected 'Origin'": (NET, TRIPS.replace("Origin 1\n", "")),
}


def command(folder, net=NET, trips=TRIPS, save=str.encode):
    for name, text in (("net", net), ("trips", trips), ("node", NODES)):
        (folder / f"a_{name}.tntp").write_bytes(save(text))
    return ["traffic", *(str(folder / f"a_{name}.tntp") for name in ("net", "trips"))]


def flows(folder, *flags, **files):
    assert main([*command(folder, **files), "-o", str(folder / "out.csv"), *flags]) == 0
    return np.genfromtxt(folder / "out.csv", delimiter=",", names=True)


@pytest.mark.parametrize("form", SAVED)
def test_files_as_people_save_them(form, tmp_path, capsys):
    table = flows(tmp_path, "--gap", "1e-12", save=SAVED[form])
    np.testing.assert_allclose(table["flow"], [2.5, 1.5, 1.5, 2.5, 1])
    np.testing.assert_allclose(table["cost"], [3.5, 4, 4, 3.5, 0.5])
    out, err = capsys.readouterr()
    assert "objective  23.75" in out and not err and table["to"].tolist() == [30, 2, 400, 2, 400]


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals(cause, tmp_path, capsys):
    assert cause in fails(capsys, *command(tmp_path, *REFUSED[cause]))


LINK = {
    "tail": 1,
    "head": 2,
    "capacity": 1500,
    "length": 3,
    "free_flow_time": 5,
    "b": 0.15,
    "power": 4,
    "toll": 7,
}
USUAL, ROW = "init_node term_node capacity length free_flow_time b power", "1 2 1500 3 5 0.15 4"
FULL, SWAPPED = ROW + " 50 7 1", "from to capacity length fft power b speed toll type"
# The lines above the first link, that link, and what is not as in `LINK`.
HEADERS = [
    ("~ Init node Term node Capacity Length Free Flow Time B Power Speed limit Toll Type ;", FULL),
    ("~ \tTail\tHead\tCapacity (veh/h)\tLength (ft)\tFree Flow Time (min)\tB\tPower\t"
     "Speed (ft/min) \tToll \tType\t;", FULL),
    ("~ toll (cents) head node tail node Power B fftt(min) length (miles) capacity (veh/h)",
     "7 2 1 4 0.15 5 3 1500"),
    ("LINK_ID TOLL TERM_NODE INIT_NODE POWER B FREE_FLOW_TIME LENGTH CAPACITY ;",
     "9 7 2 1 4 0.15 5 3 1500"),
    ("# id, from, to, length_km, capacity_vph, ftime, alpha, beta, toll",
     "9 1 2 3 1500 5 0.15 4 7"),
    (f"~ grade {USUAL} time toll", f"-2 {ROW} 99 7"),
    (f"~ {USUAL} toll road class", f"{ROW} 7 2"),
    ("~ street name\tremark\t" + f"{USUAL} toll".replace(" ", "\t"),
     "High Street 2\t\t" + f"{ROW} 7".replace(" ", "\t")),
    ("~ A B cap_per_day dist t0 B power speed toll_car type", FULL),
    (f"~ {USUAL} speed critical speed lanes", FULL, {"toll": 0}),
    ("~ from to capacity time b power", "1 2 1500 5 0.15 4", {"toll": 0, "length": 0}),
    (f"~ {USUAL} speed toll type", ROW, {"toll": 0}),
    (f"~ {USUAL}", FULL),
    ("~ Init node Term node Capacity Length Free Flow Time B Power", FULL + " 1"),
    (f"<END OF METADATA> ~ {SWAPPED}", "1 2 1500 3 5 4 0.15 50 7 1"),
    (f"<ORIGINAL HEADER>~ {SWAPPED}\n~ {USUAL} speed toll type", FULL),
    (f"~ {SWAPPED}\n~ capacity in veh/h, length in miles, time in min",
     "1 2 1500 3 5 4 0.15 0 7 1"),
    ("~ Converted from the old model to TNTP, with time rounded", FULL),
    (f"~ {FULL} ;", FULL),
]  # fmt: skip
DOUBTFUL = {
    "line 1: the header names no column b": ("~ from to capacity length fft power speed", ROW),
    "line 1: the header names no column length": ("~ from to capacity lang fft b power", ROW),
    "line 1: the header names no column init_node, term": ("~ c1 c2 c3 c4 c5 c6 c7 ;", ROW),
    "line 1: columns 3 and 8 are both named as capacity": (f"~ {USUAL} Capacity", ROW + " 9"),
    "line 1: column 8 may or may not be toll": (f"~ {USUAL} toll_car", ROW + " 9"),
    "line 1: the header has 10 names, but the first row has 7": (f"~ {SWAPPED}", ROW),
    "line 2: this header and the one in line 1": (f"~ {USUAL} speed toll type\n~ {SWAPPED}", FULL),
    "line 1: <ORIGINAL HEADER> is not": (f"<ORIGINAL HEADER>~ {SWAPPED}", FULL),
}


def written(folder, header, row):
    (folder / "file.tntp").write_text(f"{header}\n\t{row}\t;\n")
    return folder / "file.tntp"


@pytest.mark.parametrize("case", HEADERS, ids=range(len(HEADERS)))
def test_columns_are_read_by_their_names(case, tmp_path):
    network = gj.traffic.read_network(written(tmp_path, *case[:2]))
    assert {name: getattr(network, name)[0] for name in LINK} == LINK | dict(*case[2:])


@pytest.mark.parametrize("cause", DOUBTFUL)
def test_a_doubtful_header_is_refused(cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        gj.traffic.read_network(written(tmp_path, *DOUBTFUL[cause]))


def test_columns_of_a_node_file(tmp_path):
    for header, row in (
        ("", "1 -20 30"),
        ("Three nearby towns", "1 -20 30"),
        ("NodeID Xcoord Ycoord", "1 -20 30"),
        ("~ Y X Node", "30 -20 1"),
        ("Node ID Zone Latitude Longitude ;", "1 8 30 -20"),
    ):
        assert gj.traffic.read_nodes(written(tmp_path, header, row)) == {1: (-20, 30)}
    with pytest.raises(ValueError, match="line 1: the header names no column x"):
        gj.traffic.read_nodes(written(tmp_path, "node height y", "1 2 3"))


def test_weights(tmp_path):
    """Each makes the short cut dearer by a quarter, which halves its flow."""
    for flags in (("--toll-weight", "0.0625"), ("--distance-weight", "0.125")):
        assert flows(tmp_path, *flags)["flow"][-1] == pytest.approx(0.5, abs=1e-6)
    stated = flows(tmp_path, net="<TOLL FACTOR> 0.0625\n" + NET)
    assert stated["flow"][-1] == pytest.approx(0.5, abs=1e-6)


def test_nothing_is_written_for_a_missed_gap_or_over_an_input(tmp_path, capsys):
    argv, out = command(tmp_path), tmp_path / "out.csv"
    assert "Raise --max-rounds" in fails(capsys, *argv, "--max-rounds", 1, "-o", out)
    assert "cannot write" in fails(capsys, *argv, "-o", argv[1])
    assert not out.exists() and (tmp_path / "a_net.tntp").read_text() == NET


def test_the_map_and_the_bar(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    argv = [*command(tmp_path), "--plot", str(tmp_path / "map.png")]
    assert main(argv) == 0 and "round 1, gap" in capsys.readouterr().err
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
    (tmp_path / "a_node.tntp").write_text(NODES.replace("400", "4"))
    assert "no position for node 400" in fails(capsys, *argv)


@pytest.mark.parametrize("word", ["inf", "Infinity", "+INF"])
def test_a_closed_link(tmp_path, capsys, word):
    net = NET.replace("30 400 1 2 0.5 0", f"30 400 0 2 {word} 1")
    assert main([*command(tmp_path, net), "-o", str(tmp_path / "out.csv")]) == 0
    table = np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(table[:, 2:].T, [[2, 2, 2, 2, 0], [3, 4, 4, 3, np.inf]], atol=1e-7)
    printed = capsys.readouterr().out
    assert "(1 closed)" in printed and "cost       28 " in printed and "objective  24\n" in printed


@pytest.mark.parametrize(
    ("header", "rows", "expected"),
    [
        ("", ["1 2 1 0 1 1 1 0 0 3", "2 1 1 0 1 1 1 0 0 7.0"], [3, 7]),
        ("", ["1 2 1 0 1 1 1 0 0 1.5", "2 1 1 0 1 1 1 0 0 8"], [1.5, 8]),
        ("~ from to cap length time b power speed toll art", ["1 2 1 0 1 1 1 0 0 3"], [3]),
        ("", ["1 2 1 0 1 1 1", "2 1 1 0 1 1 1"], [0, 0]),
        ("~ Link_Type from to cap time b power", ["4 1 2 1 1 1 1", "5 2 1 1 1 1 1"], [4, 5]),
        ("~ from to cap time b power type", ["1 2 1 1 1 1 A9", "2 1 1 1 1 1 2"], ["A9", "2"]),
        ("~ from to cap length time b power speed toll lanes", ["1 2 1 0 1 1 1 0 0 3"], [0]),
    ],
)
def test_link_types_are_kept(tmp_path, header, rows, expected):
    (path := tmp_path / "net.tntp").write_text("\n".join([header, *rows]))
    assert gj.traffic.read_network(path).link_type.tolist() == expected


def test_a_time_limit_saves_the_flows_and_fails(tmp_path, capsys):
    assert main([*command(tmp_path), "-o", str(tmp_path / "out.csv"), "--time-limit", "0"]) == 1
    printed = capsys.readouterr()
    assert "time ran out at gap 0.143" in printed.err and "converged" not in printed.out
    table = np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1)
    assert table[:, 2].tolist() == [4, 0, 0, 4, 4]  # at a cost of 10.5, where 9 is to be had
