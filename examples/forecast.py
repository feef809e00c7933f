"""A policy: plan for a moving average of the traffic, and move for a gain of 10%."""

import ppdc_controller as ppdc


class Forecast:
    def __init__(self, weight: float = 0.5):
        self.weight = weight  # of the latest rates
        self.rates = {}  # by flow, with its rate left at 0

    def review(self, problem: ppdc.Problem, now: float):
        self.rates = {key: rate * (1 - self.weight) for key, rate in self.rates.items()}
        latest = {}
        for flow in problem.flows:  # a flow that has ended is forgotten
            key = flow._replace(rate=0)
            latest[key] = latest.get(key, self.rates.get(key, 0)) + self.weight * flow.rate
        self.rates = latest
        expected = problem.with_flows(key._replace(rate=rate) for key, rate in latest.items())
        best = expected.solve()
        return best if expected.cost(best) < 0.9 * expected.cost(problem.current) else None
