"""What every node must compute identically. No Ray, clock, socket, file or ambient randomness."""
