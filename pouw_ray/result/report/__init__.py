"""report.html: one page about a result, which needs no other file.

Start at `page.py`, which gathers the parts and fills the file in `templates`. `curves.py` draws the learning
curves from the history. The model's predictions on the test rows go to `confusion.py` for a classifier, or to
`residuals.py` for a regression. `examples.py` shows a few rows before and after fine-tuning.
Charts and the timeline come from `pouw_ray.pages`.
"""
