"""The keys that say how a program meets its traffic."""

import pytest
from pydantic import ValidationError

from ppdc_controller.model.chain import Vnf

COMMAND = {"name": "box", "type": "command"}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"attach": "bridge"}, "'wire', 'router', 'listen' or 'tap'"),
        ({"attach": "listen"}, "attach: listen needs an address"),
        ({"attach": "listen", "address": "224.0.0.1"}, "not an address that a host could have"),
        ({"attach": "router", "address": "10.0.0.100"}, "address needs attach: listen"),
        ({"address": "10.0.0.100"}, "address needs attach: listen"),
        ({"type": "firewall", "attach": "tap"}, "attach needs type: command"),
    ],
)
def test_keys_that_cannot_work_are_refused(keys, cause):
    with pytest.raises(ValidationError, match=cause):
        Vnf.model_validate(COMMAND | keys)


def test_a_wire_is_sent_and_stored_without_the_key_that_earlier_releases_refuse():
    wire = Vnf.model_validate(COMMAND | {"attach": "wire"})
    assert wire.function == COMMAND
    assert "attach" not in wire.model_dump()
    assert Vnf.model_validate(COMMAND | {"attach": "router"}).function["attach"] == "router"
