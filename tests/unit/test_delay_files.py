"""Delays from what people measure: ping, fping, irtt, tables and netem lines."""

import gzip
import json
import math
import re

import numpy as np
import openpyxl
import pytest
from scipy import stats
from support import cli, cli_json

import saddlenet
from saddlenet.broker.links.link import Link
from saddlenet.broker.links.network import LOST, Delay, LinkProfile, Loss
from saddlenet.broker.links.traffic import Traffic
from saddlenet.broker.plain import to_plain
from saddlenet.scenarios.networks import network_keys
from saddlenet.scenarios.scenario import parts_of

TRIANGLE = {"shared": {}, "agents": {name: {"cost": f"(x - {k})^2"} for k, name in enumerate("abc")}}
LINUX = """PING host.example (192.0.2.1) 56(84) bytes of data.
64 bytes from 192.0.2.1: icmp_seq=1 ttl=54 time=23.4 ms
64 bytes from 192.0.2.1: icmp_seq=2 ttl=54 time=25.1 ms
64 bytes from 192.0.2.1: icmp_seq=4 ttl=54 time=31.9 ms
64 bytes from 192.0.2.1: icmp_seq=5 ttl=54 time=22.8 ms
"""
SUMMARY = """
--- host.example ping statistics ---
5 packets transmitted, 4 received, 20% packet loss, time 4005ms
rtt min/avg/max/mdev = 22.8/25.8/31.9/3.6 ms
"""
WINDOWS_SUMMARY = """
Ping statistics for 192.0.2.1:
    Packets: Sent = 4, Received = 3, Lost = 1 (25% loss),
Approximate round trip times in milli-seconds:
    Minimum = 20ms, Maximum = 40ms, Average = 28ms
"""


@pytest.fixture
def saved(tmp_path):
    def saved(text, name="d.txt"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return str(tmp_path / name)

    return saved


def on(network):
    return saddlenet.Scenario(TRIANGLE, network=network)


def delay_of(scenario, link=(0, 1)):
    return parts_of(scenario).network.profile(*link).delay


def one_way(scenario, link=(0, 1)):
    return [None if value == LOST else value for value in delay_of(scenario, link).values]


def halved(round_trips):
    return [None if value is None else value / 2 for value in round_trips]


def said(scenario):
    return "\n".join(parts_of(scenario).notes.reading)


def warned(scenario):
    return "\n".join(parts_of(scenario).notes.warnings)


def sent(scenario, count=20_000):
    """The delay in ms of each of many messages far apart, with NaN for a lost one."""
    link = Link(parts_of(scenario).network, 0, 1, 0, Traffic())
    fates = [link.send(0, 1e4 * k, 0, k) for k in range(count)]
    return np.array([fate[0][1] - 1e4 * k if fate else math.nan for k, fate in enumerate(fates)])


PINGS = {
    "Linux": (LINUX, [23.4, 25.1, None, 31.9, 22.8]),
    "with its summary": (LINUX + SUMMARY, [23.4, 25.1, None, 31.9, 22.8]),
    "lost at both ends": (
        "PING h (::1) 56 data bytes\n64 bytes from h (::1): icmp_seq=2 ttl=5 time=8 ms\n\n"
        "4 packets transmitted, 1 received, 75% packet loss",
        [None, 8, None, None],
    ),
    "late, twice and unreachable": (
        "[17.1] 64 bytes from h: icmp_seq=1 ttl=5 time=10 ms\n[18.2] no answer yet for icmp_seq=2\n"
        "[18.3] 64 bytes from h: icmp_seq=3 ttl=5 time=12 ms\n[18.4] 64 bytes from h: icmp_seq=2 ttl=5 time=1400 ms\n"
        "[18.5] 64 bytes from h: icmp_seq=3 ttl=5 time=99 ms (DUP!)\nFrom gw icmp_seq=4 Destination Host Unreachable",
        [10, 1400, 12, None],
    ),
    "numbers that wrap": (
        "".join(f"64 bytes from h: icmp_seq={k} ttl=5 time=2 ms\n" for k in (65534, 65535, 1, 2)),
        [2, 2, None, 2, 2],
    ),
    "two runs": (LINUX + SUMMARY + LINUX, [23.4, 25.1, None, 31.9, 22.8] * 2),
    "two runs with no headers": ("64 bytes from h: icmp_seq=1 ttl=5 time=2,5 ms\n" * 2, [2.5, 2.5]),
    "macOS": (
        "$ ping h\nPING h (192.0.2.1): 56 data bytes\nRequest timeout for icmp_seq 0\n"
        "64 bytes from 192.0.2.1: icmp_seq=1 ttl=54 time=14.062 ms\n^C\n--- h ping statistics ---\n"
        "2 packets transmitted, 1 packets received, 50.0% packet loss\n"
        "round-trip min/avg/max/stddev = 14.062/14.062/14.062/nan ms",
        [None, 14.062],
    ),
    "BusyBox": (
        "PING h (192.0.2.1): 56 data bytes\n64 bytes from h: seq=0 ttl=64 time=0.069 ms\n"
        "64 bytes from h: seq=2 ttl=64 time=0.087 ms",
        [0.069, None, 0.087],
    ),
    "Windows": (
        "Pinging h [192.0.2.1] with 32 bytes of data:\nReply from 192.0.2.1: bytes=32 time=20ms TTL=54\n"
        "Request timed out.\nReply from 192.0.2.1: bytes=32 time=40ms TTL=54\n"
        "Reply from 192.0.2.1: bytes=32 time<1ms TTL=54\n" + WINDOWS_SUMMARY,
        [20, None, 40, 0.5],
    ),
    "Windows counts a router's refusal as received": (
        "Pinging h with 32 bytes of data:\nReply from 192.0.2.9: Destination host unreachable.\n"
        "Reply from ::1: time=6ms\n\nPing statistics for h:\n  Packets: Sent = 2, Received = 2, Lost = 0 (0% loss),",
        [None, 6],
    ),
    "Windows in German": (
        "Ping wird ausgeführt für 192.0.2.1 mit 32 Bytes Daten:\nAntwort von 192.0.2.1: Bytes=32 Zeit=20ms TTL=54\n"
        "Zeitüberschreitung der Anforderung.\nAntwort von 192.0.2.1: Bytes=32 Zeit=24ms TTL=54\n"
        "Zeitüberschreitung der Anforderung.\n\nPing-Statistik für 192.0.2.1:\n"
        "    Pakete: Gesendet = 4, Empfangen = 2, Verloren = 2\n    (50% Verlust),\n"
        "    Minimum = 20ms, Maximum = 24ms, Mittelwert = 22ms",
        [20, None, 24, None],
    ),
    "fping -c": (
        "h : [0], 64 bytes, 8.1 ms (8.1 avg, 0% loss)\nh : [1], timed out (8.1 avg, 50% loss)\n"
        "h : duplicate for [0], 64 bytes, 90 ms\n\nh : xmt/rcv/%loss = 2/1/50%, min/avg/max = 8.1/8.1/8.1",
        [8.1, None],
    ),
    "fping -C": ("h : [0], 64 bytes, 8.1 ms (8.1 avg, 0% loss)\n\nh : 8.1 -", [8.1, None]),
    "fping's messages": ("ICMP Host Unreachable from g for ICMP Echo sent to h\nh : - 4\n 0 unreachable", [None, 4]),
    "fping -C -q": ("192.0.2.1 : 91.7 37.0 - 36.8", [91.7, 37, None, 36.8]),
    "irtt's text": ("seq=0 rtt=166µs rd=81µs sd=85µs\nseq=2 rtt=1.2ms rd=0.5ms sd=0.7ms", [0.166, None, 1.2]),
}


@pytest.mark.parametrize(("text", "round_trips"), PINGS.values(), ids=PINGS)
def test_round_trips_are_halved_and_keep_their_places(saved, text, round_trips):
    for network in (saved(text), {"delay": {"trace": saved(text)}}, {"delay": {"trace": saved(text), "unit": "ms"}}):
        scenario = on(network)
        assert one_way(scenario) == halved(round_trips)
        assert delay_of(scenario).unit == "ms"
        assert not warned(scenario)


def test_a_lost_round_trip_is_shared_between_the_directions(saved):
    delays = sent(on({"delay": {"trace": saved(LINUX), "aligned": True}}))
    lost = np.isnan(delays)
    assert (1 - lost.mean()) ** 2 == pytest.approx(0.8, abs=0.01)
    assert set(np.flatnonzero(lost) % 5) == {2}
    assert delays[3::5] == pytest.approx(31.9 / 2)


def test_a_lost_one_way_packet_is_always_lost(saved):
    delays = sent(on({"delay": {"trace": saved("owd_ms\n4\n-1\n6"), "aligned": True}}), 30)
    assert np.array_equal(delays, [4, math.nan, 6] * 10, equal_nan=True)


SUMMARIES = {
    "Linux": (SUMMARY, (22.8, 25.8, 31.9), 3.6, 0.8),
    "a long tail": (SUMMARY.replace("31.9/3.6", "900/9"), (22.8, 25.8, 900), None, 0.8),
    "Windows": (WINDOWS_SUMMARY, (20, 28, 40), None, 0.75),
    "fping": ("h : xmt/rcv/%loss = 10/9/10%, min/avg/max = 10/18/20", (10, 18, 20), None, 0.9),
}


@pytest.mark.parametrize(("text", "times", "deviation", "arrived"), SUMMARIES.values(), ids=SUMMARIES)
def test_a_summary_alone_keeps_its_range_mean_and_loss(saved, text, times, deviation, arrived):
    scenario = on(saved(text))
    round_trips = 2 * np.array(one_way(scenario))
    assert times[0] <= round_trips.min() < round_trips.max() <= times[2]
    assert round_trips.mean() == pytest.approx(times[1], rel=1e-5)
    assert deviation is None or round_trips.std() == pytest.approx(deviation, rel=0.03)
    assert (1 - parts_of(scenario).network.default.loss.rate) ** 2 == pytest.approx(arrived)
    assert "only a summary" in warned(scenario)


def test_output_with_lines_cut_out_gets_a_warning(saved):
    assert "its summary counts 90 of 100" in warned(on(saved(LINUX + "100 packets transmitted, 90 received")))


def test_several_hosts_go_to_their_agents_or_else_in_turn(saved):
    named = on(saved("b : 10 12\nc : 80 -\ndown : - -"))
    assert [one_way(named, link) for link in ((0, 1), (1, 0), (2, 0))] == [[5, 6], [5, 6], [40, None]]
    assert "no packet was answered: 'down'" in warned(named)
    path = saved("h1 : 10\nh2 : 80\nh3 : 200")
    assert sorted(one_way(on(path), link)[0] for link in ((0, 1), (0, 2), (1, 2))) == [5, 40, 100]
    assert "in turn" in warned(on(path))
    placed = on({"profile": path, "regions": {"a": "h3", "b": "h2", "c": "h1"}})
    assert [one_way(placed, link) for link in ((1, 0), (0, 2))] == [[100], [5]]
    assert not warned(placed)
    assert one_way(on({"delay": {"trace": path, "host": "h2"}})) == [40]


def irtt(*trips):
    listed = [
        {"lost": trip, "delay": {}}
        if isinstance(trip, str)
        else {"lost": "false", "delay": {"send": trip[0] * 1e6, "receive": trip[1] * 1e6, "rtt": sum(trip) * 1e6}}
        for trip in trips
    ]
    return json.dumps({"version": {}, "round_trips": listed})


def test_irtt_gives_each_direction_its_own_delays_and_losses(saved, tmp_path):
    text = irtt((10, 30), "true_up", (12, 34), "true_down")
    (tmp_path / "i.json.gz").write_bytes(gzip.compress(text.encode()))
    for path in (saved(text, "i.json"), tmp_path / "i.json.gz"):
        assert one_way(on(path)) == [10, None, 12, 12, 30, 30, 34, None]
    assert one_way(on({"delay": {"trace": path, "column": "receive"}})) == [30, 30, 34, None]
    assert one_way(on({"delay": {"trace": path, "column": "rtt"}})) == [20, None, 23, None]


def test_irtt_with_clocks_that_disagree_falls_back_on_round_trips(saved):
    scenario = on(saved(irtt((-90, 130), (-88, 132)), "i.json"))
    assert one_way(scenario) == [20, 22]
    assert "clocks" in warned(scenario)


TABLES = {
    "units in the cells": ("seq,rtt\n1,23.4ms\n2,25.1 ms\n3,0.5s\n4,800µs", [11.7, 12.55, 250, 0.4]),
    "microseconds": ("timestamp,latency_us\n2025-01-01T00:00:00,23400\n2025-01-01T00:00:01,31900", [23.4, 31.9]),
    "seconds in brackets": ("Time (s);Round-trip time (s)\n0;0,02\n1;0,05", [10, 25]),
    "a joined heading": ("n,oneWayDelayNs\n1,2000000\n2,3000000", [2, 3]),
    "a row of units": ("time,delay\ns,µs\n0,1500\n1,2500", [1.5, 2.5]),
    "a column of units": ("latency,unit\n2,s\n30,ms", [2000, 30]),
    "a unit in the title": ("RTT in ms\n\nn,value\n1,20\n2,30", [10, 15]),
    "a heading of several words": ("Round trip time\n20 ms\n30 ms", [10, 15]),
    "spaces between columns": ("seq rtt (ms)\n1 20\n2 30", [10, 15]),
    "spaces before units": ("1 20 ms\n2 30 ms", [20, 30]),
    "decimal commas in one column": ("delay_ms\n12,5\n13,25", [12.5, 13.25]),
    "lost packets": (
        "time,latency_ms\n0,\n1,23.4\n2,-1\n3,timeout\n4,NaN\n5,31.9\n6,",
        [None, 23.4, *[None] * 3, 31.9, None],
    ),
    "lost in one column": ('latency_ms\n""\n5\n""\n7', [None, 5, None, 7]),
    "lost first, with no header": ("timeout\n5ms\n7ms", [None, 5, 7]),
    "a column that marks losses": ("delay_ms,lost\n5,0\n0,1\n7,0", [5, None, 7]),
    "a status": ("delay_ms,status\n5,ok\n1000,timeout\n7,ok", [5, None, 7]),
    "skipped numbers": ("icmp_seq,ttl,time_ms\n1,54,20\n2,54,24\n4,54,30", [10, 12, None, 15]),
    "the mean among others": ("min_rtt_ms,avg_rtt_ms,max_rtt_ms\n1,20,90\n2,30,80", [10, 15]),
    "one path between strangers": ("src,dst,owd_ms\n192.0.2.1,192.0.2.2,5\n192.0.2.1,192.0.2.2,7", [5, 7]),
    "a dash for no unit": ("seq,rtt\n-,\n1,20ms\n2,30ms", [10, 15]),
    "intervals, and no links": ("start,end,delay_ms\n0,1,5\n1,2,7", [5, 7]),
    "a netem line as title": ("netem delay 6ms 1ms\ndelay_ms\n5\n7", [5, 7]),
    "Markdown": ("| n | delay (ms) |\n|---|---|\n| 1 | 5 |\n| 2 | 7 |", [5, 7]),
}


@pytest.mark.parametrize(("text", "delays"), TABLES.values(), ids=TABLES)
def test_a_table_has_its_own_unit(saved, text, delays):
    path = saved(text, "d.csv")
    for network in (path, {"delay": {"trace": path}}, {"delay": {"trace": path, "unit": "ms"}}):
        assert one_way(on(network)) == delays
        assert delay_of(on(network)).unit == "ms"


@pytest.mark.parametrize(
    "text",
    [
        "1\n0\n3",
        "1 0 3",
        "[1, 0, 3]",
        ",0\n0,1\n1,0\n2,3",
        "t delay note\n0 1\n1 0\n2 3",
        "Trial 2\nt,delay\n0,1\n1,0\n2,3",
        "steps\n1\n0\n3",
        "lag\n1\n0\n3",
    ],
)
def test_a_trace_with_no_unit_of_time_is_still_in_steps(saved, text):
    scenario = on({"delay": {"trace": saved(text)}})
    assert delay_of(scenario) == Delay("trace", (1, 0, 3), "steps", 3)
    assert ("does not name its unit" in warned(scenario)) == ("steps" not in text)


def test_keys_say_what_a_file_does_not(saved):
    path = saved("time,latency\n0,2000\n1,4000", "d.csv")
    assert "does not name its unit" in warned(on(path))
    assert "does not say whether its delays are round trips" in warned(on(path))
    told = on({"delay": {"trace": path, "unit": "us", "round_trip": True}})
    assert (one_way(told), warned(told)) == ([1, 2], "")
    later = on(path).changed({"network.delay.unit": "ms", "network.delay.round_trip": True})
    assert (one_way(later), warned(later)) == ([1000, 2000], "")
    assert "2 round trips, median 3000 ms" in said(later)
    assert one_way(on({"delay": {"trace": saved("0,5\n1,7", "d.csv"), "column": 2}})) == [5, 7]


def test_a_workbook_holds_delays_too(tmp_path):
    book = openpyxl.Workbook()
    for row in (["n", "RTT [ms]"], [1, 20], [2, None], [3, "30 ms"]):
        book.active.append(row)
    book.save(tmp_path / "d.xlsx")
    assert one_way(on(tmp_path / "d.xlsx")) == [10, None, 15]


BY_LINK = [
    "from,to,latency_ms\na,b,80\na,c,210\nb,c,5\nc,b,7\nc,far,9",
    "latency_ms,Destination,Source\n80,b,a\n210,c,a\n5,c,b\n7,b,c",
    "site 1;site 2;RTT (s)\na;b;0,16\na;c;0,42\nb;c;0,01\nc;b;0,014",
    "a, b, 80 ms\na, c, 210 ms\nb, c, 5 ms\nc, b, 7 ms",
    "link,delay_ms\na->b,80\na->c,210\nb->c,5\nc->b,7",
    "ms,A,B,C\na,0,80,210\nb,,0,5\nc,-,7,0",
    "One-way delays (ms)\n  c b a\na 210 80 0\nb 5 0 80\nc 0 7 210",
]


@pytest.mark.parametrize("text", BY_LINK)
def test_each_link_gets_its_own_delay(saved, text):
    scenario = on(saved(text, "d.csv"))
    delays = {link: one_way(scenario, link)[0] for link in parts_of(scenario).graph.links()}
    assert delays == {(0, 1): 80, (1, 0): 80, (0, 2): 210, (2, 0): 210, (1, 2): 5, (2, 1): 7}


def test_a_table_by_link_may_have_series_losses_and_gaps(saved):
    scenario = on(saved("from,to,rtt_ms,loss (%)\na,b,10,19\na,c,40,0\na,b,14,19", "d.csv"))
    assert one_way(scenario) == [5, 7]
    assert parts_of(scenario).network.profile(1, 0).loss.rate == pytest.approx(0.1)
    assert "has no delay for 'b - c'" in warned(scenario)
    assert not warned(scenario.changed({"network.links": [{"between": ["b", "c"], "delay": {"constant": 1}}]}))


REGIONS = "region,eu,us,ap\neu,2,80,210\nus,80,2,150\nap,210,150,2"


def test_a_matrix_by_region_needs_each_agents_region(saved):
    path = saved(REGIONS, "d.csv")
    regions = {"a": "eu", "b": "eu", "c": "ap"}
    for scenario in (
        on({"delay": {"trace": path, "unit": "ms"}, "regions": regions}),
        on({"regions": regions}).changed({"network": path}),
        on({}).changed({"network": path, "network.regions": regions}),
    ):
        assert [one_way(scenario, link) for link in ((0, 1), (0, 2), (2, 1))] == [[2], [210], [210]]
    for given, message in (({}, "find 'a', 'b', 'c'"), ({"a": "eu"}, "find 'b', 'c'"), ({"a": "usa"}, "mean 'us'")):
        with pytest.raises(saddlenet.InputError, match=message):
            on({"profile": path, "regions": given})


NETEM = {
    "tc qdisc add dev eth0 root netem delay 100ms": LinkProfile(Delay("constant", (100,), "ms", 100)),
    "sudo tc qdisc change dev eth0 parent 1:1 handle 10: \\\n netem latency 0.1s 500us loss random 2% duplicate 1": (
        LinkProfile(Delay("uniform", (99.5, 100.5), "ms", 100.5), Loss(0.02), 0.01, reorder=True)
    ),
    "netem delay 50ms 10ms 25% distribution normal rate 8mbit": LinkProfile(
        Delay("normal", (50, 10), "ms", 90, correlation=0.25), bandwidth=1e6
    ),
    "qdisc noqueue 0: dev lo root refcnt 2\nqdisc netem 8001: dev eth0 root refcnt 2 limit 1000 delay 1.5ms "
    "loss gemodel p 1% r 25% 1-h 70% 1-k 0.1% seed 17 rate 512Kbit\n Sent 0 bytes 0 pkt (dropped 0)": LinkProfile(
        Delay("constant", (1.5,), "ms", 1.5), Loss(0.001, 0.7, 0.01, 0.25), bandwidth=64_000
    ),
    "#!/bin/sh\ntc qdisc del dev eth0 root netem\ntc qdisc add dev eth0 root netem rate 2kibps loss state 1% 50%": (
        LinkProfile(Delay(unit="ms"), Loss(0, 1, 0.01, 0.5), bandwidth=2048)
    ),
    "delay 20ms reorder 0%": LinkProfile(Delay("constant", (20,), "ms", 20)),
}


@pytest.mark.parametrize(("text", "profile"), NETEM.items())
def test_a_netem_line_is_a_profile(saved, text, profile):
    for network in (saved(text), {"delay": {"trace": saved(text)}}):
        assert parts_of(on(network)).network.default == profile


def test_netem_draws_have_the_stated_distribution_and_correlations():
    delays = sent(on("netem delay 100ms 10ms 60% distribution normal"))
    assert (delays.mean(), delays.std()) == pytest.approx((100, 10), abs=0.4)
    assert np.corrcoef(delays[1:], delays[:-1])[0, 1] == pytest.approx(0.6, abs=0.02)
    lost = np.isnan(sent(on("netem loss 20% 50%")))
    assert lost.mean() == pytest.approx(0.2, abs=0.015)
    assert np.corrcoef(lost[1:], lost[:-1])[0, 1] == pytest.approx(0.5, abs=0.03)
    assert (sent(on("netem delay 10ms 20ms")) == 0).mean() == pytest.approx(0.25, abs=0.015)


# The quartiles and the 99th percentile, in jitters, of the tables that iproute2 6.1 installs.
@pytest.mark.parametrize(
    ("shape", "quantiles"), [("pareto", [-0.533, -0.32, 0.116, 4.0]), ("paretonormal", [-0.568, -0.24, 0.255, 3.579])]
)
def test_netems_long_tails_match_its_own_tables(shape, quantiles):
    delays = np.array(one_way(on(f"netem delay 100ms 10ms distribution {shape}")))
    assert np.quantile((delays - 100) / 10, [0.25, 0.5, 0.75, 0.99]) == pytest.approx(quantiles, abs=0.01)


@pytest.mark.parametrize(
    ("delay", "distribution"),
    [
        ({"uniform": [2, 6]}, stats.uniform(2, 4)),
        ({"exponential": 3}, stats.expon(scale=3)),
        ({"lognormal": [5, 0.5]}, stats.lognorm(0.5, scale=5)),
    ],
)
def test_correlation_leaves_a_distribution_as_it_is(delay, distribution):
    delays = sent(on({"delay": delay | {"unit": "ms", "correlation": 0.5}, "max_delay": 1000}))
    assert stats.kstest(delays, distribution.cdf).statistic < 0.02
    rank_correlation = 6 / math.pi * math.asin(0.5 / 2)  # of a normal pair with a correlation of 0.5
    assert stats.spearmanr(delays[1:], delays[:-1])[0] == pytest.approx(rank_correlation, abs=0.02)


def test_correlated_steps_are_whole_and_equally_likely():
    network = parts_of(on({"delay": {"uniform": [0, 3], "correlation": 0.5}})).network
    draws = np.array(Link(network, 0, 1, 0, Traffic()).draws(range(20_000)))
    assert np.bincount(draws) / len(draws) == pytest.approx([0.25] * 4, abs=0.02)
    assert np.corrcoef(draws[1:], draws[:-1])[0, 1] > 0.35


def test_the_new_fields_are_not_saved_unless_used():
    assert to_plain(Delay()).keys() == {"@", "kind", "values", "unit", "bound", "every"}


REFUSED = [
    ("netem delay 10ms corrupt 1% reorder 25% 50% gap 5 ecn", {}, "`corrupt` .*`reorder` .*`gap` .*`ecn`"),
    ("netem slot 1ms 2ms packets 5 limit 10", {}, "`limit 10` .*`slot`"),
    ("netem delay 9ms 1ms distribution experimental", {}, "`distribution experimental`"),
    ("netem rate 1mbit 20 duplicate 1% 5%", {}, "overhead after `rate`.*correlation of `duplicate`"),
    ("netem loss state 1% 2% 3%", {}, "more than two states"),
    ("netem dealy 10ms", {}, "`dealy` is unknown"),
    ("netem delay 10parsecs", {}, "not a time"),
    ("netem delay 1ms\nnetem delay 2ms", {}, "2 different netem lines"),
    ("tc qdisc add dev e root netem delay 1ms\ntc qdisc add dev e parent 1: tbf rate 1mbit", {}, "`tbf`"),
    ("PING h (h) 56(84) bytes of data.\n3 packets transmitted, 0 received", {}, "no packet in it was answered"),
    ("the probe to gamma took 12 long units\nthe probe to gamma took 14 long units", {}, "this is no table"),
    ("up_delay,down_delay\n1,2\n3,4", {}, "'up_delay', 'down_delay' may each hold"),
    ("seq,rtt\n1,fast\n2,5", {}, "line 2, column 2: 'fast' is not a number"),
    ("seq,jitter\n1,4\n2,5", {}, "no column holds delays"),
    ("owd_ms\n5\n-3", {}, "line 3.*'-3' is no delay"),
    ("delay\n5ms\n3", {}, "line 3.*this one has none"),
    ("delay_us\n5\n3", {"unit": "s"}, "is s, but d.txt says us"),
    ("delay\n5\n3", {"column": "dealy"}, "did you mean 'delay'"),
    ("h1 : 5\nh2 : 3", {"host": "h3"}, "has no host 'h3'"),
    ('{"round_trips": [{"lost": "false"}]}', {}, "needs a `delay`"),
    ("delay\n5\n3", {"correlation": 0.5}, "is for a random delay"),
]


@pytest.mark.parametrize(("text", "keys", "message"), REFUSED)
def test_a_refusal_names_its_cause(saved, text, keys, message):
    with pytest.raises(saddlenet.InputError, match=message):
        on({"delay": {"trace": saved(text), **keys}})


def test_a_networks_keys_are_read_whatever_the_file_is_called(saved):
    text = "# as in: tc qdisc add dev eth0 root netem delay 9ms\nloss: 0.25"
    assert parts_of(on(saved(text, "mine.conf"))).network.default == LinkProfile(loss=Loss(0.25))


def test_the_notes_follow_the_network(saved):
    first = on(saved(SUMMARY, "first.txt"))
    kept = first.changed({"seed": 3, "agents.a.cost": "2*x^2"}).changed({"network.slow": {"a": 2}})
    assert (said(kept), warned(kept)) == (said(first), warned(first))
    second = saved("owd_ms\n4\n6", "second.csv")
    for change in ({"network": second}, {"network.delay": {"trace": second}}, {"network.delay.trace": second}):
        replaced = first.changed(change)
        assert "second.csv, column 'owd_ms', in ms: 2 one-way delays, median 5 ms" in said(replaced)
        assert "first.txt" not in said(replaced) + warned(replaced)
    for change in ({"network": "lan"}, {"network.delay.constant": 8}):
        assert said(first.changed(change)) + warned(first.changed(change)) == ""
    assert one_way(first.changed({"network.delay.constant": 8})) == [8]
    assert "cut off at max_delay, 12 ms" in said(first.changed({"network.max_delay": 12}))


def test_a_scheduled_change_takes_all_of_a_netem_line(saved):
    changes = [{"at": 5, "set": {"network.delay": {"trace": saved("netem delay 3ms loss 5%")}}}]
    assert saddlenet.Scenario(TRIANGLE, changes=changes).to_dict()["changes"][0]["set"]["network.loss"] == 0.05


@pytest.mark.parametrize("text", [LINUX, SUMMARY, BY_LINK[0], "netem delay 9ms 3ms 20% distribution pareto loss 1% 9%"])
def test_saved_keys_give_the_same_network_without_the_file(saved, tmp_path, text):
    scenario = on(saved(text))
    (tmp_path / "d.txt").unlink()
    network = parts_of(scenario).network
    again = saddlenet.Scenario(json.loads(json.dumps(scenario.to_dict())))
    assert (parts_of(again).network, said(again)) == (network, said(scenario))
    assert parts_of(on(network_keys(network, "abc"))).network == network


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["sim", "processes"])
def test_check_and_a_run_say_what_was_read(saved, tmp_path, engine):
    saved(re.sub(r"time=\d", "time=", LINUX), "ping.txt")
    line = (
        "delays from ping.txt, the output of ping, in ms: 5 round trips, median 3.1 ms, 1 lost (20%); "
        "halved to a median of 1.55 ms and a loss of 10.6% each way"
    )
    options = ["--network", "ping.txt", "--algorithm", "dual-admm", "--set", "seed=2"]
    assert line in cli("check", "electricity-market", *options, cwd=tmp_path).stdout
    assert line in cli("run", "electricity-market", *options, "--engine", engine, "--out", "o", cwd=tmp_path).stdout
    (tmp_path / "ping.txt").unlink()
    kept = next((tmp_path / "o").rglob("scenario.json"))
    again = cli_json("run", kept, "--engine", "sim")
    assert (again["status"], again["reading"]) == ("converged", [line])
    assert again["network"]["dropped"] > 0


@pytest.mark.parametrize(
    ("heading", "good", "bad", "is_doubted"),
    [
        ("Status", "Success", "TtlExpired", False),
        ("Status", "Success", "DestinationHostUnreachable", False),
        ("status", "ok", "no reply", False),
        ("status", "ok", "BadRoute", True),
        ("status", "ok", "", True),
        ("status", "", "timeout", False),
        ("success", "1.0", "0.0", False),
        ("error", "", "no route to host", False),
    ],
)
def test_only_a_known_success_passes(saved, heading, good, bad, is_doubted):
    scenario = on(saved(f"seq,owd_ms,{heading}\n1,20,{good}\n2,0,{bad}\n3,22,{good}", "d.csv"))
    assert one_way(scenario) == [20, None, 22]
    assert bool(warned(scenario)) == is_doubted


DESCRIBED = "count,1000.0\nmean,24.0\nstd,3.7\nmin,20.0\n25%,21.5\n50%,23.0\n75%,25.5\nmax,30.0"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("owd_ms,status\n20,gut\n0,weg", "no known word of success, but has 'gut', 'weg'"),
        (f",rtt_ms\n{DESCRIBED}", "'count', 'mean', .* are statistics"),
        (",,rtt_ms,rtt_ms\n,,min,mean\nsrc,dst,,\na,b,10,11", "line 2: the headings take several rows"),
        (DESCRIBED.replace(",", "   "), "are statistics"),
        ("seq,rtt_ms\n1,20\n2,30\n3,40\nAverage,30", "'Average' are statistics"),
    ],
)
def test_what_is_no_packet_is_refused(saved, text, message):
    with pytest.raises(saddlenet.InputError, match=message):
        on(saved(text, "d.csv"))


def test_a_summary_for_each_link_gives_its_mean(saved):
    text = "src,dst,count,mean,std,min,25%,50%,75%,max\na,b,3,12,2,10,10.5,11,13,15\nb,a,3,92,2,90,90.5,91,93,95"
    scenario = on(saved(text, "d.csv"))
    assert (one_way(scenario, (0, 1)), one_way(scenario, (1, 0))) == ([12], [92])
    assert "column 'mean'" in said(scenario)


@pytest.mark.parametrize(
    ("top", "a_to_b", "is_doubted"),
    [
        ("to\\from (one way ms),a,b,c", 90, False),
        ("dst/src,a,b,c", 90, False),
        ("from column to row,a,b,c", 90, False),
        ("to,a,b,c", 90, True),
        ("dst,a,b,c\nsrc", 10, False),
        ("to → from ↓,a,b,c", 10, False),
        ("from\\to,a,b,c", 10, False),
        ("end-to-end delay,a,b,c", 10, False),
    ],
)
def test_the_corner_gives_the_direction(saved, top, a_to_b, is_doubted):
    scenario = on(saved(f"{top}\na,0,10,5\nb,90,0,5\nc,5,5,0", "d.csv"))
    assert (one_way(scenario, (0, 1)), one_way(scenario, (1, 0))) == ([a_to_b], [100 - a_to_b])
    assert ("the corner" in warned(scenario)) == is_doubted


@pytest.mark.parametrize("text", ["a : 1 2\nb : - -\nc : 3 4", "owd (ms),a,b,c\na,0,timeout,5\nb,9,0,5\nc,5,5,0"])
def test_a_path_that_never_answered_is_said_to_work(saved, text):
    assert re.search(r"b'\. Their links still work.*`loss: 1`", warned(on(saved(text))))


def test_fractions_of_a_step_get_a_warning(saved):
    for delay in ({"trace": [1.2, 1.5]}, {"samples": [1.2, 2]}, {"trace": saved("steps\n1.2\n2.5")}):
        assert re.search("rounded.*`unit: ms`", warned(on({"delay": delay})))
        assert "rounded" not in warned(on({"delay": delay}).changed({"network.delay.unit": "ms"}))
    assert "once halved" in warned(on({"delay": {"trace": [3, 4], "round_trip": True}}))
    assert not warned(on({"delay": {"trace": [1, None, 2.0]}}))
