from hypothesis import given
from hypothesis import strategies as st

from ppdc_controller.control.fabric import frames
from ppdc_controller.control.hosts import neighbours
from ppdc_controller.steering.wiring import Port

SECRET = b"secret"
PORT = Port(2**64 - 1, 70_000)


def test_lldp_names_its_port_only_under_the_right_signature():
    frame = frames.lldp(PORT, SECRET)
    assert frames.decode(frame, SECRET) == frames.Lldp(PORT)
    assert frames.decode(frame, b"other") is None
    assert frames.decode(frame.replace(b"00011170", b"00011171"), SECRET) is None


@given(st.integers(0, 80), st.integers(0, 80), st.binary(max_size=8))
def test_a_damaged_frame_never_raises_or_names_another_port(cut, at, noise):
    for frame in (frames.lldp(PORT, SECRET), *map(neighbours.probe, ["10.0.0.1", "fd00::1"])):
        decoded = frames.decode((frame[:at] + noise + frame[at + len(noise) :])[:cut], SECRET)
        assert not isinstance(decoded, frames.Lldp) or decoded.origin == PORT
