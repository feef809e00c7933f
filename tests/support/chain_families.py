"""Ways to write many chains, each with ten denials. A family gives its n-th chain."""

WEB = {"protocol": "tcp", "dst_port": 80}


def _chain(n, match, denials, *more):
    vnfs = [{"name": "fw", "type": "firewall", "deny": denials}, *more]
    return {"name": f"c{n}", "symmetric": True, "match": match, "vnfs": vnfs}


def _sources(n):
    return [{"src": f"10.{50 + n}.{each}.0/24"} for each in range(10)]


def _service(n, match, denials, *more, pool=None):
    """The firewall, and a balancer with sixteen backends."""
    address = f"10.0.9.{n + 1}"
    backends = [f"10.1.{n if pool is None else pool}.{each + 1}" for each in range(16)]
    balancer = {"name": "lb", "type": "balancer", "address": address, "backends": backends}
    return _chain(n, {"dst": address, **match}, denials, balancer, *more)


def web(n):
    return _service(n, WEB, _sources(n))


def any_port(n):
    return _service(n, {}, _sources(n))


def same_denials(n):
    return _service(n, {}, [{"protocol": "tcp", "dst_port": 20 + each} for each in range(10)])


def allow_list(n):
    """All allow the same, besides."""
    chain = _service(n, WEB, _sources(n))
    chain["vnfs"][0]["allow"] = [WEB]
    return chain


def crossing(n):
    """Each denies ports, and the backends of the chains before it."""
    ports = [{"protocol": "tcp", "dst_port": 1000 + 5 * n + each} for each in range(5)]
    others = [{"dst": f"10.1.{max(0, n - 1 - each)}.{each + 1}"} for each in range(5)]
    return _service(n, {}, ports + others)


def one_pool(n):
    """The same backends, at a port for each chain."""
    return _service(n, {"protocol": "udp", "dst_port": 5000 + n}, _sources(n), pool=0)


def port_ranges(n):
    return _service(n, {"protocol": "tcp", "dst_port": "8000-8099"}, _sources(n))


def nat(n):
    return _service(n, WEB, _sources(n), {"name": "n", "type": "nat", "address": f"10.0.8.{n + 1}"})


def ipv6(n):
    """Every other one, since a balancer translates IPv4 alone."""
    denials = [{"src": f"fd00:{n + 1}:{each + 1}::/48"} for each in range(10)]
    return _chain(n, {"dst": f"fd09:{n + 1}::/64", **WEB}, denials) if n % 2 else web(n)


_ALL = web, any_port, same_denials, allow_list, crossing, one_pool, port_ranges, nat, ipv6
FAMILIES = {family.__name__: family for family in _ALL}


HOSTS = [f"10.0.0.{n}" for n in range(1, 25)]
PORTS = 53, 80, 8050, 40000


def random_match(chance):
    prefixes = [None] * 4 + ["10.0.0.0/29", "10.0.0.16/28", "10.0.0.0/8", *HOSTS[:2]]
    match = {"src": chance.choice(prefixes), "dst": chance.choice(prefixes)}
    if protocol := chance.choice([None, "tcp", "udp"]):
        ports = [None, None, 53, 80, "8000-8099"]
        match |= {"protocol": protocol, "dst_port": chance.choice(ports)}
        match |= {"src_port": chance.choice([None] * 8 + ports)}
    return match


def random_chain(chance, n):
    """Over few hosts and ports, so that chains overlap in every way."""
    match, denials = (
        random_match(chance),
        [random_match(chance) for _ in range(chance.randrange(3))],
    )
    more = []
    if chance.random() < 0.6:
        address, backends = f"10.0.9.{n + 1}", chance.sample(HOSTS, chance.choice([1, 2, 3, 18]))
        match["dst"] = chance.choice([address, address, "10.0.0.0/16", None])
        more.append({"name": "lb", "type": "balancer", "address": address, "backends": backends})
    if chance.random() < 0.15:
        more.append({"name": "n", "type": "nat", "address": f"10.0.8.{n + 1}"})
    chain = _chain(n, match, denials, *more)
    if chance.random() < 0.2:
        chain["vnfs"][0]["allow"] = [random_match(chance)]
    return {**chain, "symmetric": bool(more) or chance.random() < 0.5}
