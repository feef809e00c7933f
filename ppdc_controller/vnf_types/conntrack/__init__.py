"""What the firewall, the NAT, the balancer and programs share. It is not a type itself.

`plane`, `rules` and `routed` track connections. `mirror` transfers them, with the other files.
"""
