"""Separately owned sites, each with its own Ray, on a slow internet made of network namespaces.

`internet.py` makes hosts, NATs and their links, which `delay_line.py` delays. `site.py` runs `pouw` on a
host, and reads its answers. `run.py` holds one run's sites, checks and figures. The runs themselves are in
`links.py` (the internet alone, with no Ray), `session.py` and `faults.py`. `needs.py` works out how many
bytes each site has to receive, from the deliveries that `deliveries.py` finds in a finished task.
`workloads.py` has the tasks. On the hosts, `probe.py` measures links and `chain_reader.py` reads a chain.

It needs root, iproute2 and nftables, and a network namespace with no route out:

    unshare --net python -m benchmarks.sites links
"""
