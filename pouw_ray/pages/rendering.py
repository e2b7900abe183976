"""From a template to a page that stands alone. Whatever is put into one is escaped."""

from base64 import b64encode
from functools import cache
from hashlib import sha256
from importlib.resources import files

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from pouw_ray.data.cells import printable
from pouw_ray.pages import wording

_SHARED = "pouw_ray.pages"
_FILTERS = (
    *("number", "score", "share", "metric_name", "coins", "duration", "moment", "words", "node_name"),
    *("size", "cargo", "site_name", "roles", "route", "sync"),
)


@cache
def read_asset(package: str, name: str) -> Markup:
    return Markup((files(package) / "templates" / name).read_text("utf-8"))


def name_by_hash(asset: str) -> str:
    """How a Content-Security-Policy allows one inline style or script, and no other."""
    return f"'sha256-{b64encode(sha256(asset.encode()).digest()).decode()}'"


def make_policy() -> str:
    """The Content-Security-Policy of a page on which nothing may load or run.

    Images must be in the page itself: a report's examples, and an empty icon so that a browser asks for none.
    """
    style = name_by_hash(read_asset(_SHARED, "style.css"))
    return f"default-src 'none'; style-src {style}; img-src data:; base-uri 'none'"


def render(package: str, template: str, **values: object) -> bytes:
    return _make_environment(package).get_template(template).render(values).encode()


@cache
def _make_environment(package: str) -> Environment:
    environment = Environment(
        loader=ChoiceLoader([PackageLoader(package), PackageLoader(_SHARED)]),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_show_controls,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.filters.update({name: getattr(wording, name) for name in _FILTERS})
    environment.globals["style"] = read_asset(_SHARED, "style.css")
    return environment


def _show_controls(value: object) -> object:
    """Escape control characters.

    One such as the right-to-left override would rearrange the page's figures.
    """
    return printable(value) if type(value) is str and not value.isprintable() else value
