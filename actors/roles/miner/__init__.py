"""The miner: it trains, and draws for blocks with the nonces that training earns."""
