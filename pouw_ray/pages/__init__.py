"""What the report and the explorer share: charts, the timeline, and the making of a page.

Python works out where everything goes, and the Jinja files in `templates` only draw it. Start at
`rendering.py`, which fills a template and escapes every value, since names and labels come from strangers.

- `axes.py` and `charts.py` lay out charts.
- `incidents.py` finds what went wrong in a task, and `timeline.py` places that among its phases and blocks.
- `wording.py` formats figures and names.
"""
