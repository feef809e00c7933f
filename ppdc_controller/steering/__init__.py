"""From a placement to OpenFlow rules, and the safe order to change them in. No I/O."""
