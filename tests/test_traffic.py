"""`gj.traffic.equilibrium`, against closed forms, CVXPY and an independent gap."""

import pickle
import time
from dataclasses import replace

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import threadpoolctl
from roads import BRAESS, FOUR, gap, grid

import graal_jax as gj
from graal_jax.traffic import Demand, Network, _blas, _dual, _newton, equilibrium


def bpr(network, flows):
    load = np.atleast_2d(flows).sum(0) / network.capacity
    return network.free_flow_time * (1 + network.b * load**network.power)


def test_braess():
    """With x on the short cut, `1 + (4 + x) / 2 + 0.5 = 4`."""
    found = equilibrium(BRAESS, FOUR, gap=1e-12)
    np.testing.assert_allclose(found.flows, [2.5, 1.5, 1.5, 2.5, 1], rtol=1e-9)
    used = {tuple(found.paths.links(i)): flow for i, flow in enumerate(found.paths.flow)}
    assert used == pytest.approx({(0, 1): 1.5, (2, 3): 1.5, (0, 4, 3): 1})
    np.testing.assert_allclose(found.paths.incidence @ found.costs, 7.5)
    tolled = equilibrium(replace(BRAESS, toll=[0, 0, 0, 0, 1]), FOUR, start=found)
    np.testing.assert_allclose(tolled.flows, [2, 2, 2, 2, 0], atol=1e-6)


def test_a_grid_against_the_convex_program():
    network, demand = grid(4)
    names, links = np.unique(network.tail), len(network.tail)
    signs = lambda a, b: (names[:, None] == a) * 1.0 - (names[:, None] == b)
    own = cvxpy.Variable((links, len(demand.trips)), nonneg=True)
    flows, sent = own.sum(1), signs(demand.origin, demand.destination) * demand.trips
    delay = 0.03 * network.capacity * network.free_flow_time @ (flows / network.capacity) ** 5
    conserved = signs(network.tail, network.head) @ own == sent
    cvxpy.Problem(cvxpy.Minimize(network.free_flow_time @ flows + delay), [conserved]).solve()
    found = equilibrium(network, demand, gap=1e-12)
    np.testing.assert_allclose(found.costs, bpr(network, flows.value), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"load": 1e-3}, {"load": 30, "seed": 1}, {"uniform": True, "pairs": 150}], ids=str
)
def test_the_gap_is_that_of_the_whole_network(options):
    network, demand = grid(8, **options)
    found = equilibrium(network, demand, gap=1e-11)
    assert found.converged and gap(network, demand, found.flows, bpr(network, found.flows)) < 2e-11


@pytest.mark.slow
def test_steep_links_among_flat_ones():
    """Beside some streets runs an alley, which is quicker but holds next to nothing."""
    (streets, demand), rng = grid(6, pairs=60), np.random.default_rng(0)
    ends = (np.r_[x, x[:20]] for x in (streets.tail, streets.head))
    capacity = np.r_[streets.capacity, np.full(20, 1e-4)]
    times = np.r_[streets.free_flow_time, np.full(20, 0.5)]
    network = Network(*ends, capacity, times, power=rng.choice([0, 0.5, 4, 12], len(times)))
    found = equilibrium(network, demand, gap=1e-10)
    assert gap(network, demand, found.flows, bpr(network, found.flows)) < 2e-10


def test_a_missed_gap_is_reported_and_has_no_derivative():
    (network, demand), seen = grid(8, load=5), []
    with pytest.warns(gj.ConvergenceWarning, match="max_rounds"):
        found = equilibrium(network, demand, max_rounds=1, callback=lambda *x: seen.append(x))
        first = lambda x: equilibrium(network, replace(demand, trips=x), max_rounds=0).flows.sum()
        assert np.isnan(jax.grad(first)(demand.trips)).any()
    assert not found.converged and seen[1] == (1, found.gap)
    assert found.gap == pytest.approx(gap(network, demand, found.flows, found.costs))


def test_float32():
    network, demand = grid(6, load=3)
    with jax.enable_x64(False):
        found = equilibrium(network, demand)
    assert gap(network, demand, found.flows, bpr(network, found.flows)) < 2e-5


def test_parallel_links_free_links_and_closed_zones():
    ends = [5, 5, 5, 9, 5, 1], [9, 9, 9, 2, 1, 2]  # the last two are a short cut through a zone
    network = Network(*ends, [1, 1, 1, 0, 1, 1], [1, 2, 9, 0, 0, 0], 1, 1, first_thru_node=3)
    found = equilibrium(network, Demand([5, 5, 2, 9], [2, 1, 2, 5], [4, 1, 7, 0]), gap=1e-12)
    np.testing.assert_allclose(found.flows, [3, 1, 0, 4, 1, 0], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "worth", "is_large"), [(2.5, 1.3, False), (4, 0.2, False), (0.1, 20, True)]
)
def test_classes_that_share_the_road(monkeypatch, size, worth, is_large):
    if is_large:
        monkeypatch.setattr(_newton, "_CHEAP_ORDER", 0)
        monkeypatch.setattr(_newton, "_POSSIBLE_ORDER", 0)
    network, demand = grid(5, load=2)
    demand = replace(demand, trips=np.outer([1, 0.5], demand.trips))
    tolls = np.outer([1, 3], np.random.default_rng(0).random(len(network.tail)))
    cars, worth = np.array([1.0, size]), np.array([[1.0], [worth]])
    cost = lambda x: worth * network.cost(cars @ x)[None] + tolls
    found = equilibrium(network, demand, cost, gap=1e-10, max_rounds=60 if is_large else 30)
    costs = worth * bpr(network, cars @ found.flows) + tolls
    assert gap(network, demand, found.flows, costs) < 2e-10
    assert set(found.paths.vehicle) == {0, 1}


@pytest.mark.slow
def test_junctions_with_no_objective():
    network, demand = grid(4)
    links = len(network.tail)
    coupling = 0.5 * np.eye(links) + 0.45 * np.roll(np.eye(links), 5, 1)  # monotone, not symmetric
    cost = lambda x, toll: 1 + toll + coupling @ x
    solve = lambda toll: equilibrium(network, demand, lambda x: cost(x, toll), gap=1e-12).flows
    toll, move = np.random.default_rng(0).random((2, links))
    flows, tangent = jax.jvp(solve, (toll,), (move,))
    assert gap(network, demand, flows, cost(flows, toll)) < 2e-12
    change = solve(toll + 1e-4 * move) - solve(toll - 1e-4 * move)
    np.testing.assert_allclose(tangent, change / 2e-4, atol=1e-4)


def test_gradients_do_not_depend_on_how_flows_split_into_paths():
    """Two like pairs of links in a row need only two paths, but a toll moves one pair alone."""
    network = Network([1, 1, 2, 2], [2, 2, 3, 3], 1, [1, 2, 1, 2], 1, 1)
    flows = lambda toll: equilibrium(replace(network, toll=toll), Demand([1], [3], [4])).flows
    change = jax.jvp(flows, (np.zeros(4),), (np.eye(4)[0],))[1]
    np.testing.assert_allclose(change, [-1 / 3, 1 / 3, 0, 0], atol=1e-7)


@pytest.mark.slow
def test_a_gradient_through_flows_that_are_stationary():
    """The equilibrium minimises this, so only a toll's own term counts, and the rest is noise."""
    network, demand = grid(5, uniform=True, pairs=60)

    def beckmann(toll):
        flows = equilibrium(replace(network, toll=toll), demand, gap=1e-14).flows
        return flows @ (1 + 0.03 * flows**4 + toll), flows

    np.testing.assert_allclose(*jax.grad(beckmann, has_aux=True)(network.toll), atol=1e-7)


@pytest.mark.slow
def test_a_network_too_large_to_factorise(monkeypatch):
    monkeypatch.setattr(_newton, "_CHEAP_ORDER", 0)
    monkeypatch.setattr(_newton, "_POSSIBLE_ORDER", 0)
    network, demand = grid(6, load=2)
    found = equilibrium(network, demand, gap=1e-10)
    assert gap(network, demand, found.flows, bpr(network, found.flows)) < 2e-10


@pytest.mark.slow
def test_gradients_in_tolls_capacities_and_trips():
    network, demand = grid(4, load=2)

    def spent(toll, capacity, trips):
        changed = replace(network, toll=toll, capacity=capacity)
        flows = equilibrium(changed, replace(demand, trips=trips), gap=1e-13).flows
        return flows @ changed.travel_time(flows)

    at, rng = [0.1 + network.toll, network.capacity, demand.trips], np.random.default_rng(0)
    for i, gradient in enumerate(jax.grad(spent, (0, 1, 2))(*at)):
        move = 1e-5 * rng.normal(size=len(gradient))
        up, down = (spent(*at[:i], at[i] + x, *at[i + 1 :]) for x in (move, -move))
        np.testing.assert_allclose(gradient @ move, (up - down) / 2, rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: equilibrium(BRAESS, Demand([4], [1], [1])), "from node 4 to node 1, but no path"),
        (lambda: equilibrium(BRAESS, Demand([1], [77], [1])), "to node 77, but no path"),
        (lambda: equilibrium(BRAESS, FOUR, lambda x: x - 1), "not negative"),
        (lambda: equilibrium(BRAESS, FOUR, jnp.sum), "shape of the flows"),
        (lambda: equilibrium(*grid(3), start=equilibrium(BRAESS, FOUR)), "same links"),
        (lambda: jax.jit(lambda x: equilibrium(replace(BRAESS, toll=x), FOUR))(1.0), "under jit"),
        (lambda: replace(BRAESS, capacity=0), r"capacity\[0\] is 0"),
        (lambda: replace(BRAESS, toll=[1, 2]), "toll must have shape"),
        (lambda: Demand([1], [2], [np.nan]), r"trips\[0\] is nan"),
        (lambda: Demand([1.5], [2], [1]), "whole numbers"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()


def test_an_infinite_time_closes_a_link():
    closed = replace(BRAESS, free_flow_time=[1, 4, 4, 1, np.inf], capacity=[1, 1, 1, 1, 0])
    ignoring = lambda flows: BRAESS.cost(flows)
    for cost, start in ((None, None), (ignoring, None), (None, equilibrium(BRAESS, FOUR))):
        found = equilibrium(closed, FOUR, cost, start=start)
        np.testing.assert_allclose(found.flows, [2, 2, 2, 2, 0], atol=1e-7)
        np.testing.assert_allclose(found.costs, [3, 4, 4, 3, np.inf], atol=1e-7)
    with pytest.raises(ValueError, match="from node 1 to node 4, but no open path"):
        equilibrium(replace(BRAESS, free_flow_time=[np.inf, 4, np.inf, 1, 1]), FOUR)


def test_gradients_beside_a_closed_link():
    """The upper route has x with t0 (1 + x) + 4 = 4 + (5 - x), so x = (5 - t0) / (1 + t0)."""
    upper = lambda times: equilibrium(replace(BRAESS, free_flow_time=times), FOUR).flows[0]
    slopes = jax.grad(upper)(np.array([1, 4, 4, 1, np.inf]))
    np.testing.assert_allclose(slopes, [-1.5, -0.5, 0.5, 1.5, 0], atol=1e-7)


def test_a_time_limit_gives_the_best_flows_so_far(monkeypatch):
    network, demand = grid(6, load=8, pairs=40)
    gaps, worse, improved = [], 3, _newton.Newton.improved

    def spoilt(newton, choices, failures):
        """The last round puts all the trips of a choice on its first path."""
        flow = np.zeros_like(choices.flow)
        flow[choices.starts] = choices.totals
        return flow if len(gaps) == worse else improved(newton, choices, failures)

    monkeypatch.setattr(_newton.Newton, "improved", spoilt)
    monkeypatch.setattr(time, "monotonic", lambda: 100.0 * (len(gaps) > worse))
    with pytest.warns(gj.ConvergenceWarning, match="time_limit"):
        found = equilibrium(network, demand, time_limit=50, callback=lambda _, x: gaps.append(x))
    assert not found.converged and found.status is gj.Status.MAX_STEPS
    assert found.num_rounds == worse and found.gap == min(gaps) < gaps[-1]
    true = gap(network, demand, found.flows, bpr(network, found.flows))
    np.testing.assert_allclose(found.gap, true, rtol=1e-9)
    assert equilibrium(network, demand, start=found, time_limit=50).status is gj.Status.CONVERGED


def test_conjugate_gradients_serve_as_the_factorisation_does(monkeypatch):
    monkeypatch.setattr(_dual, "_PER_ENTRY", 0)
    monkeypatch.setattr(_dual, "_PER_PRODUCT", 1)
    network, demand = grid(8, load=2, pairs=60)
    found = equilibrium(network, demand, gap=1e-11, max_rounds=30)
    assert gap(network, demand, found.flows, bpr(network, found.flows)) < 2e-11


def test_blas_has_one_thread_meanwhile_and_gets_its_own_back():
    threads = lambda: [x["num_threads"] for x in threadpoolctl.threadpool_info() if is_ours(x)]
    is_ours = lambda x: x["internal_api"] == "openblas" and "scipy_openblas" in x["prefix"]
    seen = []
    with threadpoolctl.threadpool_limits(2):
        before = threads()
        equilibrium(BRAESS, FOUR, callback=lambda *_: seen.extend(threads()))
        assert threads() == before and seen == [1] * len(seen)


def test_a_large_factorisation_gets_the_threads_for_as_long_as_it_lasts(monkeypatch):
    during, between, factorise = set(), set(), scipy.linalg.cho_factor
    watched = lambda *args, **options: during.update(_blas.counts()) or factorise(*args, **options)
    monkeypatch.setattr(scipy.linalg, "cho_factor", watched)
    monkeypatch.setattr(_dual, "_THREADED", 0)
    with threadpoolctl.threadpool_limits(2):
        before = set(_blas.counts())
        equilibrium(BRAESS, FOUR, callback=lambda *_: between.update(_blas.counts()))
    assert during == before and between <= {1}


@pytest.mark.slow
def test_car_equivalents_beside_a_class_that_takes_no_room():
    """Links interact, so this is `Accelerated`. The first class is bicycles."""
    network, demand = grid(5, load=2)
    cars, worth = np.array([0, 1, 4.0]), np.array([[1], [1], [0.05]])

    def cost(flows):
        own = network.cost(cars @ flows + 0.3 * jnp.roll(cars @ flows, 3))
        return worth * (own + 0.3 * jnp.roll(own, -3))[None]

    demand = replace(demand, trips=np.outer([1, 1, 0.5], demand.trips))
    found = equilibrium(network, demand, cost, gap=1e-9, max_rounds=25)
    assert gap(network, demand, found.flows, cost(found.flows)) < 2e-9


@pytest.mark.parametrize("capacity", [0, 1])
def test_a_gradient_in_what_multiplies_a_closed_links_time(capacity):
    """`v (1 + x) + 1 = 2 v (5 - x)`, so `x = 3 - 1 / (3 v)`."""
    roads = Network([1, 1, 1], [2, 2, 2], [1, 1, capacity], [1, 2, np.inf], b=1, power=1)
    cost = lambda v: lambda x: v * roads.travel_time(x) + np.array([1.0, 0, 0])
    first = lambda v: equilibrium(roads, Demand([1], [2], [4]), cost(v)).flows[0]
    np.testing.assert_allclose(jax.grad(first)(1.0), 1 / 3, rtol=1e-6)
    with pytest.raises(ValueError, match="closed link's time is inf"):
        equilibrium(roads, Demand([1], [2], [4]), lambda x: roads.travel_time(x)[::-1])


def test_flows_that_have_not_converged_have_nan_gradients_from_the_first_round_on():
    first = lambda toll: equilibrium(replace(BRAESS, toll=toll), FOUR, time_limit=0).flows[0]
    with pytest.warns(gj.ConvergenceWarning, match="no round was done"):
        assert np.isnan(jax.grad(first)(np.zeros(5))).all()


def test_a_result_pickled_without_a_status_does_not_claim_to_have_converged():
    with pytest.warns(gj.ConvergenceWarning):
        found = equilibrium(BRAESS, FOUR, max_rounds=0)
    del vars(found)["status"], vars(found)["message"]
    opened = pickle.loads(pickle.dumps(found))
    assert opened.status is gj.Status.MAX_STEPS
    np.testing.assert_array_equal(opened.flows, found.flows)
