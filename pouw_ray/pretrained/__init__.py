"""Fine-tuning: from a published model or a user's module to a graph, and from the result back to PyTorch.

`pouw_ray/task/fine_tuning.py` leads a task through the first half of these files. Start there.

- `hub.py` finds or downloads a model, and `published.py` reads its safetensors.
- `inputs/` turns texts and images into the rows that it takes.
- `auto_model.py` loads it with transformers, and `own_module.py` takes a user's module. Both give a
  `Trainable` (`trainable.py`), which may gain adapters (`lora.py`) and is then lowered to a graph.
- `pilot.py` chooses the precision of each product, and `defaults.py` all else that a task leaves out.
- `provenance.py` records where each weight came from, so that an audit can make it again.
  `description.py` binds that record to the task, and `comparison.py` lets the audit test the graph
  against the published model.
- `tuned.py` is the delivered model and its file. `torch_forms.py` and `export.py` turn it back into a
  state_dict, a module or a folder.

Workers import none of this. Only the files that need torch or transformers load them.
"""
