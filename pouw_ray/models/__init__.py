"""A trained model in the forms that leave this package.

`model_file.py` writes and reads model.safetensors, which holds the weights together with the training config
and the data's layout. It needs no torch, so a prediction does not wait for that import. `torch_bridge.py`
turns a model into a plain torch module, and a user's Sequential into a task's layers.

`lowering` goes the other way for any module, and turns it into a graph.

The model itself, and exact prediction with it, are in `chain.work.model`.
"""
