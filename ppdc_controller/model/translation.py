"""What a chain claims, and when it can work, if its VNFs change addresses."""

from collections.abc import Mapping

from ppdc_controller.model.match import Match, port_range
from ppdc_controller.model.vnf_type import CALLING_PORTS, Service, VnfType


def matches(match: Match, source: str | None, service: Service | None) -> list[tuple[bool, Match]]:
    """The packets of a chain as hosts send them, each with whether they are replies."""

    def to(address: str, packets: Match = match) -> Match:
        return packets.model_copy(update={"dst": f"{address}/32"})

    if source:  # whatever is sent to this address is a reply, ICMP errors too
        return [(True, to(source, Match())), (False, match)]
    assert service
    # A backend's replies look alike whether a client called it or the service, so both take the
    # chain. Otherwise a firewall would see only the replies of a direct connection.
    direct = [to(backend) for backend in service.backends]
    found = [(False, to(service.address)), *((True, each.reversed()) for each in direct)]
    if match != to(service.address):
        found += (False, match), (True, match.reversed())
    return found + [(False, each) for each in direct if not match.covers(each)]


def replies_to_listener(address: str) -> list[Match]:
    """The answers to a listening program's own connections, from any host."""
    ports = f"{CALLING_PORTS[0]}-{CALLING_PORTS[-1]}"
    return [
        Match.model_validate({"dst": address, "protocol": protocol, "dst_port": ports})
        for protocol in ("tcp", "udp")
    ]


def check_listeners(types: Mapping[str, VnfType], match: Match) -> None:
    """Raises ValueError for listening programs, by name, that nobody could reach."""
    taken: dict[str, str] = {}
    for name, each in types.items():
        service, listens = each.service(), each.listen_address()
        if not (address := listens or each.source_address() or (service and service.address)):
            continue
        if address in taken and (listens or types[taken[address]].listen_address()):
            raise ValueError(f"{name} needs an address that {taken[address]} does not use")
        # One that is further on may be called by an earlier VNF alone.
        if listens and not taken and not match.intersect(Match(dst=address)):
            raise ValueError(
                f"no packet for {name}'s address {address} fits the match; set match.dst: {address}"
            )
        if listens and port_range(match.dst_port)[0] in CALLING_PORTS:
            raise ValueError(
                f"{name} calls hosts from the ports from {CALLING_PORTS.start} up, so it must "
                "listen on a lower one; change match.dst_port"
            )
        taken[address] = name


def check_translations(types: Mapping[str, VnfType], match: Match, replicas: int) -> None:
    """Raises ValueError for VNFs, by name, that could not work together in a chain."""
    nats = [name for name, each in types.items() if each.source_address()]
    services = {name: found for name, each in types.items() if (found := each.service())}
    for names in (nats, list(services)):
        if len(names) > 1:
            raise ValueError(f"{names[0]} and {names[1]} translate the same address; keep one")
    if (nats or services) and match.family == 6:
        raise ValueError(f"{[*nats, *services][0]} translates IPv4 alone, but the match is IPv6")
    for name, service in services.items():
        if not match.intersect(Match(dst=service.address)):
            raise ValueError(
                f"no packet for {name}'s address {service.address} fits the match; "
                f"set match.dst: {service.address}"
            )
        if nats and replicas > 1:
            raise ValueError(
                f"with both {name} and {nats[0]}, a reply shows no address that its request had, "
                "so switches cannot find its replica; set replicas: 1"
            )
        if nats and types[nats[0]].source_address() in (service.address, *service.backends):
            raise ValueError(f"{nats[0]} needs an address that {name} does not use")
