"""Cutting a grid into areas."""

import networkx as nx
from hypothesis import given, settings
from hypothesis import strategies as st

from saddlenet.scenarios.importers.partition import partition


def groups(area_of):
    return [{bus for bus in area_of if area_of[bus] == area} for area in sorted(set(area_of.values()))]


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(st.integers(5, 40), st.integers(1, 5), st.integers(0, 1000))
def test_there_are_as_many_areas_as_asked_and_each_is_connected(buses, count, seed):
    grid = nx.connected_watts_strogatz_graph(buses, 4, 0.3, seed=seed)
    areas = groups(partition(list(grid), list(grid.edges), count))
    assert len(areas) == count
    assert all(nx.is_connected(grid.subgraph(area)) for area in areas)


def test_the_cuts_fall_on_the_weak_links():
    grid = nx.ring_of_cliques(4, 5)
    assert groups(partition(list(grid), list(grid.edges), 4)) == [set(range(k, k + 5)) for k in range(0, 20, 5)]


def test_islands_share_areas_when_there_are_too_many():
    assert len(groups(partition(range(6), [(0, 1), (2, 3)], 2))) == 2
