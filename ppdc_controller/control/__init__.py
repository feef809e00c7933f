"""The live loop: watch `links`, `hosts` and `traffic`, `decide`, `act`, and keep the `state`.

Start at `controller`, which builds the parts, then read `phase` and `scheduler`.
"""
