"""PLAN and MCF, the baselines of Section VI that move VMs and leave the VNFs where they are.

Each flow has two VMs of its own. As in the paper, both methods see the present step's rates and
weigh one step's saving against μ times the distance moved.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csr_array

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.errors import InputError, UnavailableError, warn
from ppdc_controller.model.fabric import Fabric, Floats, Indices, non_negative
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.solve import solve
from ppdc_controller.study import progress
from ppdc_controller.study.simulation import Result
from ppdc_controller.study.workloads import Workload

_NOISE = 1e-7  # of the largest utility; the solver's own tolerance


def by_utility(utility: Floats, home: Indices, free: Indices) -> Indices:
    """PLAN: each VM's site, after taking moves to sites with room in order of falling utility.

    `utility[vm, site]` is the saving less the cost of moving, and `free` each site's spare places.
    """
    where, room = home.tolist(), free.tolist()
    vms, sites = np.nonzero(utility > _NOISE * np.abs(utility).max(initial=0.0))
    order = np.argsort(-utility[vms, sites], kind="stable")
    vms, sites = vms[order], sites[order]
    waiting = np.ones(len(home), dtype=bool)
    while (possible := waiting[vms] & (np.array(room)[sites] > 0)).any():
        for vm, site in zip(vms[possible].tolist(), sites[possible].tolist(), strict=True):
            if room[site] and waiting[vm]:
                origin, where[vm], waiting[vm] = where[vm], site, False
                room[site] -= 1
                room[origin] += 1
                if room[origin] == 1:  # better moves may have waited for this place
                    break
    return np.array(where, dtype=np.intp)


def by_flow(utility: Floats, home: Indices, free: Indices) -> Indices:
    """MCF: each VM's site in the assignment of greatest total utility, as `by_utility` takes it.

    The flow is solved as a linear programme, whose vertices are whole. It starts with the moves
    that pay by themselves and adds any other that the dual prices favour, such as an idle VM
    making way for a busy one, so the optimum is that of the complete network.
    """
    where = home.copy()
    cost = -utility / (np.abs(utility).max(initial=0.0) or 1.0)
    arcs = np.zeros(cost.shape, dtype=bool)
    reduced = cost
    while (wanted := (reduced < -_NOISE) & ~arcs).any():
        arcs |= wanted
        vms, sites = np.nonzero(arcs)
        rows = np.concatenate([vms, len(home) + sites, len(home) + home[vms]])
        matrix = csr_array(
            (np.repeat([1.0, 1.0, -1.0], len(vms)), (rows, np.tile(np.arange(len(vms)), 3))),
            shape=(len(home) + len(free), len(vms)),
        )
        limits = np.concatenate([np.ones(len(home)), free])
        flow = linprog(cost[arcs], matrix, limits, method="highs-ds", options={"presolve": False})
        if not flow.success:
            raise UnavailableError(f"the minimum-cost flow was not solved: {flow.message}")
        of_vm, of_site = np.split(flow.ineqlin.marginals, [len(home)])
        reduced = cost - of_site + (of_site[home] - of_vm)[:, None]
        where = home.copy()
        where[vms[flow.x > 0.5]] = sites[flow.x > 0.5]
    return where


class _Sites:
    """Hosts that attach alike, such as a rack's. A move within a site never gains anything."""

    def __init__(self, fabric: Fabric, vms: Indices) -> None:
        self.hosts = np.union1d(np.arange(len(fabric.switches), len(fabric.endpoints)), vms)
        groups, self.of_host = np.unique(fabric.group[self.hosts], return_inverse=True)
        self.reach = np.array([fabric.reach(int(group)) for group in groups])
        if not np.isfinite(self.reach).all():
            raise InputError("VM migration needs a connected topology")
        self.distance = np.array(
            [np.min([self.reach[:, s] + w for s, w in fabric.uplinks[g]], axis=0) for g in groups]
        )
        np.fill_diagonal(self.distance, 0.0)

    def assign_hosts(self, host: Indices, site: Indices) -> Indices:
        """Each VM's host, when those that change site take the emptiest host there."""
        host, moved = host.copy(), site != self.of_host[host]
        hosted = np.bincount(host[~moved], minlength=len(self.hosts))
        for vm in np.flatnonzero(moved):
            members = np.flatnonzero(self.of_host == site[vm])
            host[vm] = members[hosted[members].argmin()]
            hosted[host[vm]] += 1
        return host


@dataclass(frozen=True)
class VmMigration:
    """`capacity` is the VMs that a host can hold, by default as many as the fullest starts with.

    `mu` is a VM's migration coefficient, by default the VNFs'. The VNFs stay on `switches`, by
    default the best placement for the first step with traffic.
    """

    choose: Callable[[Floats, Indices, Indices], Indices]
    capacity: int | None = None
    mu: float | None = None
    switches: Sequence[str] | None = None

    def run(self, workload: Workload, chain: Chain, mu: float) -> Result:
        if workload.fabric.limited:
            warn("the policies plan and mcf move VMs whatever the links' bandwidth")
        return self.trace(workload, chain, mu)[0]

    def trace(self, workload: Workload, chain: Chain, mu: float) -> tuple[Result, Indices]:
        """The result, and at each step the endpoints of the sources and then the destinations."""
        mu = non_negative(mu if self.mu is None else self.mu, "mu of a VM")
        fabric, vms = workload.fabric, np.concatenate([workload.src, workload.dst])
        sites = _Sites(fabric, vms)
        host = np.searchsorted(sites.hosts, vms)
        fullest = int(np.bincount(host).max(initial=0))
        capacity = fullest if self.capacity is None else self.capacity
        if capacity < fullest:
            raise InputError(f"a host starts with {fullest} VMs, over the capacity of {capacity}")
        places = capacity * np.bincount(sites.of_host)

        at, volumes = self._chain_switches(workload, chain), np.array(chain.volumes())
        inside = volumes[1:-1] @ fabric.distance[at[:-1], at[1:]]
        ends = [volumes[0] * sites.reach[:, at[0]], volumes[-1] * sites.reach[:, at[-1]]]
        per_byte = np.repeat(ends, len(workload.src), axis=0)
        every = np.arange(len(vms))
        steps, hosts = [], []
        for rates in progress.steps(list(workload.rates)):
            home = sites.of_host[host]
            access, moving = np.tile(rates, 2)[:, None] * per_byte, mu * sites.distance[home]
            free = places - np.bincount(home, minlength=len(places))
            site = self.choose(access[every, home][:, None] - access - moving, home, free)
            host = sites.assign_hosts(host, site)
            communication = access[every, site].sum() + inside * rates.sum()
            steps.append((communication, moving[every, site].sum(), (site != home).sum()))
            hosts.append(sites.hosts[host])
        communication, migration, moves = np.array(steps).T
        return Result(communication, migration, moves.astype(np.intp)), np.array(hosts)

    def _chain_switches(self, workload: Workload, chain: Chain) -> list[int]:
        if chain.replicas > 1:
            raise InputError("VM migration cannot plan for replicas")
        names = self.switches
        if names is None:
            first = workload.first_traffic()
            placement = solve(PlacementProblem(workload.fabric, (chain,), first)).placement
            names = [placement[slot] for slot in chain.slots()]
        if len(names) != len(chain.vnfs):
            raise InputError(f"{len(chain.vnfs)} VNFs need as many switches, not {len(names)}")
        return [workload.fabric.locate(name) for name in names]


PlanBaseline = partial(VmMigration, by_utility)
McfBaseline = partial(VmMigration, by_flow)
