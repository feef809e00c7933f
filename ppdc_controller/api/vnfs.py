"""The VNF instances as JSON, and their routes."""

from dataclasses import asdict

from ppdc_controller.api import schemas, vnf_schemas
from ppdc_controller.api.operations import Json, Operations
from ppdc_controller.control import green
from ppdc_controller.control.act.deaths import Death
from ppdc_controller.control.controller import Controller
from ppdc_controller.control.decide.restart import Restart
from ppdc_controller.model.chain import Vnf
from ppdc_controller.model.errors import InputError, NotFoundError, UnavailableError
from ppdc_controller.model.placement import Slot
from ppdc_controller.steering.deployment import Deployment, Instance
from ppdc_controller.vnf.driver import DriverError
from ppdc_controller.vnf.protocol import InstanceCounters

_TRAFFIC = "packets_in", "packets_out", "bytes_in", "bytes_out"


def add_routes(api: Operations, controller: Controller) -> None:
    @api.add("GET", "/vnfs", vnf_schemas.VnfInstances)
    def get_vnfs() -> Json:
        """Each instance's place, health, restarts and counters, which are read for this answer."""
        return {"vnfs": instances(controller)}

    @api.add("GET", "/vnfs/{name}/log", vnf_schemas.VnfLogs, query=vnf_schemas.LogQuery)
    def get_vnf_log(name: str, query: vnf_schemas.LogQuery) -> Json:
        """The end of the log of each instance of a VNF, after those of its latest dead ones."""
        return {"logs": _logs(controller, name, query)}

    @api.add("POST", "/vnfs/{name}/restart", schemas.Decision, vnf_schemas.RestartRequest)
    def post_vnf_restart(name: str, body: vnf_schemas.RestartRequest) -> Json:
        """Replace a VNF's instances in place, or keep them all if one fails. Pins nothing."""
        if not controller.life_cycle.in_service:
            raise UnavailableError(f"not ready: {controller.why_not_ready()}")
        slots = _slots(controller.reconciler.deployment, name, body)
        if len(chains := sorted({slot.chain for slot in slots})) > 1:
            raise InputError(f"name the chain, as several have {name}: {', '.join(chains[:20])}")
        return controller.placer.request(Restart(frozenset(slots))).to_json()


def health(controller: Controller) -> list[Json]:
    """Asks no agent."""
    down = set(controller.vnfs.down())
    placed = controller.reconciler.deployment.instances
    return [_health(controller, slot, each, slot in down) for slot, each in placed.items()]


def standbys(controller: Controller) -> list[Json]:
    """Asks no agent."""
    name, state = controller.network.name, controller.standbys.state
    return [
        {**slot._asdict(), "switch": name(each.instance.switch), "standby": state(slot)}
        for slot, each in controller.vnfs.standbys.items()
    ]


def instances(controller: Controller) -> list[Json]:
    vnfs = controller.vnfs
    counters, errors = vnfs.counters()  # first, as the deployment may change meanwhile
    deployment, down, found = controller.reconciler.deployment, set(vnfs.down()), []
    for slot, own in deployment.instances.items():
        deaths = [
            {"time": each.time, "switch": each.switch, "cause": each.cause}
            for each in vnfs.deaths.recent(slot)
        ]
        restart = vnfs.deaths.last_restart.get(slot)
        standby = vnfs.standbys[slot].instance if slot in vnfs.standbys else None
        for instance in (*_series(deployment, slot), *filter(None, [standby])):
            is_down = slot in down if instance is own else instance.id in controller.reconciler.dead
            entry = _health(controller, slot, instance, is_down)
            server = vnfs.server_of(instance)
            fault = vnfs.deaths.fault(slot) if is_down else "its switch is not connected"
            read = counters.get(instance.id, InstanceCounters(error=errors.get(server or "")))
            entry |= {
                "id": instance.id or None,
                "server": server,
                "finishing": instance not in (own, standby),
                "standby": controller.standbys.state(slot) if instance is standby else None,
                "fault": None if entry["healthy"] else fault,
                "deaths": deaths,
                "last_restart": asdict(restart) if restart else None,
            }
            found.append(entry | _counts(deployment.vnf(slot), read))
    return found


def _series(deployment: Deployment, slot: Slot) -> list[Instance]:
    """A slot's own instance, then those that are finishing."""
    if slot not in deployment.instances:
        return []
    return [deployment.instances[slot], *(old for old, _ in deployment.finishing.get(slot, ()))]


def _health(controller: Controller, slot: Slot, instance: Instance, is_down: bool) -> Json:
    return {
        **slot._asdict(),
        "type": controller.reconciler.deployment.vnf(slot).type,
        "switch": controller.network.name(instance.switch),
        "healthy": not is_down and instance.switch in controller.network.switches,
        "pinned": slot.chain in controller.placer.pinned,
        "restarts": controller.vnfs.deaths.restarts(slot, is_down=is_down),
    }


def _counts(vnf: Vnf, read: InstanceCounters) -> Json:
    table = read.conntrack
    return {
        "counters_error": read.error,
        **{key: getattr(read, key) for key in _TRAFFIC},
        "connections": table.entries if table else read.connections,
        "conntrack_limit": (table.limit or None) if table else None,
        "conntrack_drops": read.conntrack_drops,
        "drops": None,
        "backends": None,
        **vnf.behaviour.report(dict(read)),
    }


def _logs(controller: Controller, name: str, query: vnf_schemas.LogQuery) -> list[Json]:
    deployment, vnfs = controller.reconciler.deployment, controller.vnfs
    found: list[Json] = []

    def add(slot: Slot, id: str, switch: str, death: Death | None = None) -> None:
        end = {"died": death and death.time, "cause": death and death.cause}
        log = {"text": death and death.log, "error": None}
        found.append({**slot._asdict(), "switch": switch, "id": id, **end, **log})

    def fetch(entry: Json) -> None:
        try:
            entry["text"] = vnfs.log(entry["id"])
        except DriverError as error:
            entry.update(text="", error=str(error))

    for slot in _slots(deployment, name, query):
        deaths = {each.instance: each for each in vnfs.deaths.recent(slot)}
        for death in deaths.values():
            add(slot, death.instance, death.switch, death)
        for instance in reversed(_series(deployment, slot)):
            if instance.id and instance.id not in deaths:
                add(slot, instance.id, controller.network.name(instance.switch))
    if not found:
        raise UnavailableError(f"{name} has no instance now, and none has died")
    green.each(fetch, [entry for entry in found if entry["text"] is None])
    return found


def _slots(
    deployment: Deployment, name: str, query: vnf_schemas.LogQuery | vnf_schemas.RestartRequest
) -> list[Slot]:
    """Those of this name that run something."""
    known = [
        slot
        for chain in deployment.chains
        for replica in range(chain.replicas)
        for slot in chain.slots(replica)
    ]
    slots = [
        slot
        for slot in known
        if slot.vnf == name
        and query.chain in (None, slot.chain)
        and query.replica in (None, slot.replica)
    ]
    if not slots:
        given = query.model_dump(exclude_none=True).items()
        where = "".join(f" in {key} {value!r}" for key, value in reversed(given))
        names = sorted({f"{slot.vnf} (chain {slot.chain})" for slot in known})
        raise NotFoundError(
            f"there is no VNF {name!r}{where}; there are {', '.join(names[:20]) or 'none'}"
        )
    if not (real := [slot for slot in slots if deployment.vnf(slot).type != "waypoint"]):
        raise InputError(f"{name} is a waypoint, which runs nothing: no log, and no restart")
    return real
