"""Fine-tuning of pretrained models. `inputs/` turns texts and images into their rows."""
