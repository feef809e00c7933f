"""The types of VNF, one folder each, which `registry` lists. `limiter` is the shortest.

In the folder `name`, `keys.py` has the `VnfType` called `Name`, which is data and which the
controller loads. `plane.py` has the `DataPlane` called `NamePlane`. That and the folder's other
files act as root, and only the agent loads them. `conntrack` is what three types share.
"""
