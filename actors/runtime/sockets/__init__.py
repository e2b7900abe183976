"""A gateway's real sockets: websockets over TLS 1.3. `actors/simulator/internet.py` is their simulated twin.

Start at `transport.py`, which carries out a gateway's `LinkEffect`s on a thread of its own. It uses:

- `dialling.py`, which opens a connection, and `proxy.py`, which takes it through an HTTP proxy.
- `listening.py`, which binds the port and accepts connections.
- `tls.py` for the certificate and its pin, and `websocket.py` for frames on an open stream.
- `errors.py`, which says why a connection failed.

Only `websocket.py` imports the `websockets` library, and a process without a gateway never loads it.
"""
