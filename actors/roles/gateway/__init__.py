"""The gateway: the one node of a site that talks to other sites. It does no I/O, like any role.

A role's packet for a node of another site goes to the gateway, crosses inside a sealed *parcel*, and is
handed to that node unchanged. Start at `role.py`, and then read upwards from the sockets:

- `frames.py` lists all that gateways say to each other, and `identity.py` says who a gateway is.
- `connection.py` is one connection, with its limits. `links.py` holds them all, and does the handshake.
- `site_table.py` knows which sites there are and which nodes they have, `own_record.py` describes this one,
  and `record_gossip.py` passes their records on.
- `dialler.py` chooses whom to dial, and `addresses.py` says which addresses may be dialled.
- `router.py` seals parcels, and finds each a way: direct, or through a relay.
- `admission.py` decides which packets may come in. `uploads.py` and `downloads.py` move the large ones by
  hash, and `body_store.py` keeps what has arrived.
- `budgets.py` limits each sender's rate, and `bans.py` has the sites that are turned away.
- `reporting.py` fills in the operator's `status.py`, and `stored_status.py` keeps it in the home.

The chain's own gossip is the replicas' job, in `actors/roles/replica/relay.py`.
"""
