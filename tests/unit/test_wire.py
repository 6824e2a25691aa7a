"""The decoders either return exactly what was sent or raise WireError, whatever the bytes."""

import math
import struct
from contextlib import suppress

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from saddlenet.broker.protocol import wire
from saddlenet.broker.protocol.layouts import Layout, VaryingLayout, describe, undescribe
from saddlenet.broker.protocol.messages import Alive, Bye, Control, Crashed, Failed, Heartbeat, Hello, Progress, Report
from saddlenet.broker.status import Status

RUN = 2**62 + 12345

counts = st.integers(0, 2**62 - 1)
numbers = st.floats(-1e300, 1e300)
entries = st.tuples(counts, counts, counts, st.binary(max_size=40))
frames = st.tuples(
    st.just(wire.VERSION), st.just(RUN), counts, counts, counts, numbers, counts,
    st.none() | st.lists(entries, max_size=4).map(tuple),
)  # fmt: skip
anything = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=8)
    | st.binary(max_size=8)
    | st.builds(msgpack.ExtType, st.integers(0, 127), st.binary(max_size=12)),
    lambda inner: st.lists(inner, max_size=8) | st.dictionaries(st.text(max_size=4), inner, max_size=4),
    max_leaves=12,
)
parts = numbers | st.lists(numbers, max_size=80).map(np.array)
messages = parts | st.lists(parts, min_size=1, max_size=4).map(tuple)


def assert_refused_or_sound(data):
    with suppress(wire.WireError):
        version, run, attempt, sender, receiver, sent, ack, found = wire.decode_frame(data, RUN)
        assert (version, run) == (wire.VERSION, RUN) and math.isfinite(sent)
        assert {type(attempt), type(sender), type(receiver), type(ack)} == {int}
        for *integers, body in found or ():
            assert [type(value) is int and 0 <= value < 2**62 for value in integers] == [True] * 3
            assert type(body) is bytes
    with suppress(wire.WireError):
        assert isinstance(wire.decode_control(data, RUN), Control)
        assert msgpack.unpackb(data)["run"] == RUN


@given(frames)
def test_a_frame_comes_back_as_sent(frame):
    data = wire.pack(frame)
    assert wire.decode_frame(data, RUN) == frame and not wire.is_control(data)


findings = st.builds(Failed, st.text()) | st.builds(Crashed, numbers) | st.builds(Progress, counts, counts)
controls = (
    st.builds(Bye, st.sampled_from(Status), st.text())
    | st.builds(Hello, st.lists(counts, min_size=1), counts, st.text(), st.integers(0, 65535), st.none() | st.text())
    | st.builds(Heartbeat, counts, st.lists(st.builds(Report, counts, counts, findings), max_size=4))
)


@given(controls)
def test_a_control_message_comes_back_as_sent(message):
    data = wire.encode_control(RUN, message)
    assert wire.is_control(data)
    assert wire.decode_control(data, RUN) == message


@given(controls, st.integers(0), anything)
def test_any_field_of_a_control_message_replaced(message, position, value):
    envelope = msgpack.unpackb(wire.encode_control(RUN, message))
    envelope["message"][list(envelope["message"])[position % len(envelope["message"])]] = value
    assert_refused_or_sound(msgpack.packb(envelope))


@given(messages)
def test_a_varying_message_says_its_own_shape(message):
    decoded = undescribe(VaryingLayout().decode(describe(message)))
    assert type(decoded) is type(message)
    np.testing.assert_equal(decoded, message)


@given(st.binary(min_size=1, max_size=40) | anything.map(msgpack.packb))
def test_any_body_is_a_varying_message_of_finite_numbers_or_is_refused(body):
    with suppress(wire.WireError):
        message = undescribe(VaryingLayout().decode(body))
        assert np.isfinite(np.hstack([[], *(message if type(message) is tuple else [message])])).all()


@given(st.binary(max_size=200) | anything.map(msgpack.packb))
def test_arbitrary_bytes(data):
    assert_refused_or_sound(data)


@given(frames, st.integers(0, 7), anything)
def test_any_field_replaced(frame, position, value):
    assert_refused_or_sound(msgpack.packb([*frame[:position], value, *frame[position + 1 :]]))


@given(frames, entries, st.integers(0, 3), anything)
def test_any_part_of_an_entry_replaced(frame, entry, position, value):
    assert_refused_or_sound(msgpack.packb([*frame[:7], [[*entry[:position], value, *entry[position + 1 :]]]]))


@given(frames, st.integers(0), st.integers(0, 255))
def test_any_byte_replaced(frame, position, byte):
    data = bytearray(wire.pack(frame))
    data[position % len(data)] = byte
    assert_refused_or_sound(bytes(data))


@given(frames, st.integers(0), st.binary(min_size=1))
def test_a_cut_or_padded_frame_is_refused(frame, length, padding):
    data = wire.pack(frame)
    for wrong in (data[: length % len(data)], data + padding):
        with pytest.raises(wire.WireError):
            wire.decode_frame(wrong, RUN)


@given(frames, counts)
def test_another_runs_messages_are_refused(frame, other):
    with pytest.raises(wire.WireError):
        wire.decode_frame(wire.pack(frame), other)
    with pytest.raises(wire.WireError):
        wire.decode_control(wire.encode_control(RUN, Alive()), other)


@pytest.mark.parametrize(
    "data",
    [
        b"\x91" * 100_000,
        b"\xdd\xff\xff\xff\xff",
        b"\xc6\xff\xff\xff\xff",
        b"\x81\x90\x00",
        b"\xc7\x0c\xff" + b"\xff" * 12,
        wire.pack((wire.VERSION, RUN, 0, 0, 1, 0.0, 0, [(0, 0, 0, bytes(wire.MAX_FRAME_BYTES))])),
        wire.encode_control(RUN, Bye("failed", "x" * 4 * wire.MAX_FRAME_BYTES)),
    ],
    ids=["deep", "long array", "long bytes", "list as key", "bad time", "large frame", "large report"],
)
def test_costly_input_is_refused(data):
    for decode in (wire.decode_frame, wire.decode_control):
        with pytest.raises(wire.WireError):
            decode(data, RUN)


@given(messages)
def test_a_message_comes_back_as_sent(message):
    layout = Layout(message)
    decoded = layout.decode(layout.encode(message))
    assert type(decoded) is type(message)
    np.testing.assert_equal(decoded, message)


@given(messages, st.integers(0), st.sampled_from([math.nan, math.inf, -math.inf]))
def test_a_message_with_a_bad_number_or_length_is_refused(message, position, number):
    layout = Layout(message)
    body = bytearray(layout.encode(message))
    with pytest.raises(wire.WireError):
        layout.decode(bytes(body + bytes(8)))
    if body:
        struct.pack_into("<d", body, 8 * (position % (len(body) // 8)), number)
        with pytest.raises(wire.WireError):
            layout.decode(bytes(body))
