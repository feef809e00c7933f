import pytest

from ppdc_controller import InputError, InputWarning, read_flows, read_topology
from ppdc_controller.study.compare import load

pytestmark = pytest.mark.filterwarnings("error::ppdc_controller.InputWarning")

LINE = read_topology("linear:3")


@pytest.fixture
def order(file):
    def order(times):
        rows = "".join(f"{time};h1;h2;{i}\n" for i, time in enumerate(times.split("|")))
        return load(LINE, file("time;src;dst;rate\n" + rows))[0].rates[:, 0].tolist()

    return order


@pytest.mark.parametrize(
    "times",
    [
        "01/02/2024|31/01/2024|02/02/2024",
        "2/1/24|1/31/24|2/2/24",
        "01.02.2024 00:00|31.01.2024 23:00|1.2.24 1:00",
        "2024/2/1 0:00|2024/1/31 23:00|2024/2/1 3:00 +02:00",
        "1-Feb-24|31 January 2024|Friday, Feb 2, 2024",
        "3/1/2024 12:00:00 PM|3/1/2024 11:00:00 AM|3/1/2024 1:00:00 PM",  # one day, whichever
        "45352,5|45352,25|45352,75",
    ],
)
def test_dates_that_have_one_reading(order, times):
    assert order(times) == [1, 0, 2]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ("01/02/2024|02/01/2024", ":2: the date '01/02/2024' is ambiguous"),
        ("13/01/2024|01/14/2024", ":3: .* another order"),
        ("13/01/2024 25:00", ":2: the time must be"),
        ("1|1e999", ":3: the time must be"),
    ],
)
def test_others_are_refused(order, times, message):
    with pytest.raises(InputError, match=message):
        order(times)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (
            "2024-03-01 14:00:00.100|2024-03-01 14:00:00.500|2024-03-01 18:00:00.500",
            "0.4 s .* 14,400 s",
        ),
        ("0|1|3", "from 1 after 0 to 2 after 1"),
    ],
)
def test_uneven_steps_warn(order, times, message):
    assert order("2024-01-01|2024-02-01|2024-03-01") == [0, 1, 2]
    with pytest.warns(InputWarning, match=message):
        assert order(times) == [0, 1, 2]


@pytest.mark.parametrize(
    "text",
    [
        "step src dst rate\n1 h1 h2 5\n0 h1 h2 7\n",
        "By src dst and rate\ntime src dst rate proto\n1 h1 h2 5 tcp\n0 h1 h2 7 udp\n",
        "Date,Time,src,dst,rate\n2024-03-02,0:00,h1,h2,5\n2024-03-01,23:00,h1,h2,7\n",
        "date,src,dst,rate\n2024-03-02,h1,h2,5\n2024-03-01,h1,h2,7\n",
    ],
)
def test_a_series_has_steps_and_warns_when_read_as_flows(file, text):
    assert load(LINE, file(text))[0].rates.tolist() == [[7], [5]]
    with pytest.warns(InputWarning, match="2 steps are added up"):
        assert [flow.rate for flow in read_flows(file(text))] == [5, 7]
