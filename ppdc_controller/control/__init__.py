"""The live loop: `observe` the network, `decide` where VNFs go, `act`, and keep the `state`.

Start at `controller`, which builds the parts, then read `phase` and `scheduler`.
"""
