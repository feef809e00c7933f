"""`ppdc agent`, the daemon that runs VNF instances as root. The controller never imports it.

Start with `agent`, which has a method for each request, then `runtime/running`, which is one
instance. `transfer/` moves state between instances. What each type does is in `vnf_types/`.
"""
