"""From a PyTorch module to a graph, with no code for any one architecture.

`torch.export` records the module as a list of calls to ATen, PyTorch's own library of operators. Each call is
then rewritten in the few operations that a graph has.

- `lowered.py` has `lower`, which does it all. Start there.
- `exporting.py` calls `torch.export`, and leaves the module as it found it.
- `interpreter.py` walks the calls. It folds constants, and asks PyTorch to decompose what has no rule.
  `idioms.py` shortens a run of calls that it could not take one by one, and `symbols.py` reads their sizes.
- `rules/` says how to rewrite each ATen operator. `rules/fusing.py` finds formulas that one node can do.
- `builder.py` collects the nodes, and `values.py` lets rules write them as ordinary arithmetic.
- `statistics.py` prepares a module whose batch norms have never seen data.
"""

from pouw_ray.models.lowering.lowered import LoweredModule, lower
from pouw_ray.models.lowering.statistics import fit_batch_norms, has_new_batch_norm

__all__ = ["LoweredModule", "fit_batch_norms", "has_new_batch_norm", "lower"]
