"""Running a role for real: in a process, with the machine's clock and a store on disk.

Nothing here knows of Ray. `actors.cluster` puts these parts into an actor, and supplies the transport.

Start at `runner.py`, the thread that feeds a role its packets and carries out what it returns. It uses:

- `store.py`, the role's LMDB store, with `journal.py` for a miner's frequent writes.
  `truncation.py` finds that its file was cut short, and `compaction.py` shrinks it after pruning.
- `inbox.py`, where packets wait, and `transport.py`, the interface through which it sends.
- `sockets`, the transport with which a gateway reaches other sites.
- `ipc.py`, the Unix sockets on which it waits, and which carry small packets within one machine.
- `gpu.py`, which tests the role's GPU, and gives it up after a fault.
- `weights.py`, the files of base weights that a machine's roles share.

`home.py` lays out the folder that holds a network's keys and stores. `calls.py` encodes an operator's calls
to a role, and `tuning.py` sets up the process's memory for speed. `files.py` writes a file atomically.
`memory.py` finds how much memory the machine or its container allows, and `cores.py` how many cores.
`bootstrap.py` fetches a newcomer's genesis block.
"""
