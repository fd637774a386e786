"""Turns a Kubernetes user into the caller that ownership is judged by."""

from lotkeeper.controller.rights import ADMINISTER
from lotkeeper.kube.objects import UserInfo
from lotkeeper.kube.reviews import AccessReviewer
from lotkeeper.lots.ownership import Caller


async def caller_of(
    reviewer: AccessReviewer, user: UserInfo, namespace: str, *, remembers_denial: bool = False
) -> Caller:
    is_administrator = await reviewer.allows(user, namespace, ADMINISTER, remembers_denial=remembers_denial)
    return Caller(user.username, user.groups, administrator=is_administrator)
