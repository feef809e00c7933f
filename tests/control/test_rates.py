import pytest

from ppdc_controller.control.traffic.rates import WINDOW, Rates

FLOW = 1, "10.0.0.1", "10.0.0.2"


def poll(rates, readings, start=1):
    """One reading a second; the rate after each."""
    seen = []
    for second, reading in enumerate(readings, start):
        rates.update(1, {FLOW: reading}, second, second)
        seen.append(rates.active().parts[1].get(FLOW, 0))
    return seen


@pytest.fixture
def rates():
    rates = Rates()
    assert rates.track(1, FLOW, 0, 0)
    assert not rates.track(1, FLOW, 0, 0)
    return rates


def test_each_byte_of_a_burst_counts_once(rates):
    rates.track(1, FLOW, 1000, 0)  # passed before the rule was in
    seen = poll(rates, [5000] * 12)
    assert sum(seen) == pytest.approx(6000)
    assert max(seen) == pytest.approx(6000 / WINDOW)
    assert rates.active().size == 0


def test_lagging_counters_stay_within_a_tenth(rates):
    lags = [0.5 * (second % 4 == 0) for second in range(1, 30)]
    seen = poll(rates, [int(1000 * (second - lag)) for second, lag in enumerate(lags, 1)])
    assert seen[6:] == pytest.approx([1000] * len(seen[6:]), rel=0.1)


def test_a_counter_reset_is_neither_negative_nor_a_spike(rates):
    seen = poll(rates, [1000 * second for second in (*range(1, 9), *range(1, 9))])
    assert seen[6:] == pytest.approx([1000] * 10)


def test_a_counter_found_on_a_switch_is_only_a_baseline():
    assert poll(Rates(), [10**9, 10**9 + 500]) == [0, 500]


def test_an_expired_counter_is_forgotten_but_one_just_added_is_not(rates):
    rates.update(1, {}, asked=-1, now=1)
    assert not rates.track(1, FLOW, 0, 1)
    rates.update(1, {}, asked=1, now=2)
    assert rates.track(1, FLOW, 0, 2)
