"""The work behind the commands that need no running network. `pouw_ray.cli` parses their arguments.

Each file stands alone:

- `inspection.py` is `pouw inspect`, which shows how a data file was understood.
- `predict.py` is `pouw predict`, which applies a result's model to new rows.
- `doctor.py` is `pouw doctor`, which tests and times this machine's back ends.
- `roi.py` is `pouw roi`, the calculator of the paper's "Economical analysis".
"""
