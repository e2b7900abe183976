"""What every role other than a replica has: a link to the chain, a wallet, and ways to fetch things."""
