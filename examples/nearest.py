"""An algorithm: each VNF takes the free switch that is nearest to its chain's traffic."""

import itertools

import ppdc_controller as ppdc


def nearest(problem: ppdc.Problem, deadline: float):
    room, placement = problem.capacity, {}
    distance = problem.distance
    for chain in (chain for chain in problem.chains if chain.pinned):
        for switch in filter(None, itertools.chain(*problem.current[chain.name])):
            room[switch] -= 1
    for chain in (chain for chain in problem.chains if not chain.pinned):
        flows = [flow for flow in problem.flows if flow.chain == chain.name]
        detour = {
            s: sum(f.rate * (distance(f.src, s) + distance(s, f.dst)) for f in flows)
            for s in problem.switches
        }
        switches = []
        for allowed in chain.allowed:  # one entry for each VNF
            switches.append(min((s for s in allowed if room[s] > 0), key=detour.get))
            room[switches[-1]] -= 1
        placement[chain.name] = [switches]  # one replica
    return placement
