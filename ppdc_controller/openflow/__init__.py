"""Speaks OpenFlow, as the only importer of Ryu or os-ken. Start at `app`, then `connection`."""
