"""What is to start, from a home or from an invite, and putting its workers to work once they run."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from actors.runtime.home import Home, SiteSettings
from pouw_ray.hosting import joining
from pouw_ray.hosting.funding import fund_founders_newcomers
from pouw_ray.hosting.invites import Invite
from pouw_ray.hosting.launching import Launch
from pouw_ray.hosting.members import retire_surplus, set_leaving
from pouw_ray.hosting.settings import Counts, check_counts, choose_params, has_joined, list_members
from pouw_ray.hosting.site_options import SiteOptions
from pouw_ray.hosting.waiting import OnProgress
from pouw_ray.research.arguments import resolve_roles

if TYPE_CHECKING:
    from actors.cluster.deployment import Deployment


def plan_start(
    home: Home,
    counts: Counts,
    options: SiteOptions,
    preset: str | None,
    changes: Mapping[str, Any] | None,
    roles: Mapping[str, str | type] | None,
    is_cluster: bool,
) -> Launch:
    charter, site = home.read_charter(), options.revise(home.read_site())
    params = choose_params(charter, preset, changes, is_cluster, is_site=site is not None)
    names = list_members(home, charter, counts, params, is_site=site is not None)
    return Launch(home, names, params, resolve_roles(names, roles), site, charter)


def plan_join(
    home: Home, invite: Invite, counts: Counts, options: SiteOptions, on_progress: OnProgress
) -> Launch:
    """All that the operator gave is checked before any site is contacted."""
    known = home.read_charter()
    check_counts(counts, known is None or has_joined(known))
    site = joining.adopt_invite(home, options.apply(home.read_site() or SiteSettings()), invite)
    charter = joining.find_charter(home, invite, on_progress)
    if not charter.nodes and counts["miner"] is None:
        counts = {**counts, "miner": 1}
    params = charter.genesis.params
    return Launch(home, list_members(home, charter, counts, params, is_site=True), params, {}, site, charter)


def put_to_work(deployment: "Deployment", plan: Launch, counts: Counts) -> None:
    """End a site's leaving, so that its workers buy tickets again."""
    if has_joined(plan.charter):
        retire_surplus(deployment, counts)
    if plan.site:
        set_leaving(deployment, False)


def fund_newcomers(deployment: "Deployment", plan: Launch, on_progress: OnProgress) -> None:
    if has_joined(plan.charter):
        joining.fund_joined_newcomers(deployment, on_progress)
    elif plan.charter:
        fund_founders_newcomers(deployment)
