"""Models as graphs: a list of operations from a small closed set, which anyone can check and run exactly.

A client turns a PyTorch module into a `Graph` once. From then on the graph and the hashes of its weights are
the model, and nobody runs the client's code. docs/graphs.md describes the format.

- `format.py` is the record that travels. Start there.
- `sizes.py` describes the sizes that depend on a batch's rows and length.
- `operations/` has one class for each operation, with its shape rule, cost, forward pass and gradient.
- `checking.py` decides whether a stranger's graph may run, and what it costs. `plan.py` is its first half.
- `executor.py` runs any model forward, recording a tape, and then backward along it. Layer lists use it too.
- `precision.py` chooses between 8 and 16 bits for each matrix product.
"""
