"""What the problem is made of: fabric, chains, demand, placement and cost. No I/O."""
