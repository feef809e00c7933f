"""`ppdc agent`, the daemon that runs VNF instances as root. The controller never imports it.

Start with `agent`, which has a method for each request, then `running`, which is one instance.
`state/` transfers state between instances. What each type does is in `model/vnf_types/`.
"""
