"""Requests to the API server, and through its proxy to the operator."""

import json
import logging
from collections.abc import Iterator, Mapping
from typing import Any

import urllib3
from kubernetes.client.rest import RESTClientObject

from lotkeeper.cli.options import TargetOptions
from lotkeeper.client.api import TOKEN_HEADER, with_query
from lotkeeper.errors import ApiError
from lotkeeper.jsontypes import Json
from lotkeeper.kube.kubeconfig import Access
from lotkeeper.kube.objects import ListPage, StoredObject, TokenRequest
from lotkeeper.manifests.fields import API_VERSION, GROUP, is_name


class Connection:
    def __init__(self, options: TargetOptions) -> None:
        self._access = Access(options.kubeconfig, options.context)
        try:
            self._pool = RESTClientObject(self._access.configuration).pool_manager
        except ValueError as error:
            raise ApiError(400, f"the proxy cannot be used ({error}); write an http, https or socks5 URL") from None
        # Under `as:`, the kubeconfig's token is not that of the user whom kubectl would act as.
        authorization = "" if self._access.impersonation else self._access.headers().get("Authorization", "")
        _, _, own = authorization.partition(" ")
        self._token: str = options.token or own
        self._given_token = bool(self._token)
        self.namespace = options.namespace or self._access.namespace
        if not is_name(self.namespace):
            raise ApiError(400, f"--namespace: {self.namespace!r} is not the name of a namespace")
        logging.getLogger("urllib3").setLevel(logging.ERROR)

    def request(self, method: str, url: str, body: object = None, headers: Mapping[str, str] | None = None) -> Any:
        return _parsed(self._send(method, url, body, headers))

    def text(self, url: str) -> str:
        return self._send("GET", url, None, None).decode(errors="replace")

    def _send(self, method: str, url: str, body: object, headers: Mapping[str, str] | None) -> bytes:
        sent = urllib3.HTTPHeaderDict(self._access.impersonation)
        sent.update({"Content-Type": "application/json", **self._access.headers(), **(headers or {})})
        data = None if body is None else json.dumps(body)
        timeout = urllib3.Timeout(connect=5, read=120)
        try:
            response = self._pool.request(
                method, self._access.server + url, body=data, headers=sent, timeout=timeout, retries=False
            )
        except urllib3.exceptions.HTTPError as error:
            raise ApiError(503, f"cannot reach {self._access.server} ({error}); check --context, or use -f") from None
        received: bytes = response.data
        if response.status >= 400:
            answer = _parsed(received)
            raise ApiError(response.status, answer.get("error") or answer.get("message", "").strip())
        return received

    def url_of(self, plural: str) -> str:
        return f"/apis/{API_VERSION}/namespaces/{self.namespace}/{plural}"

    def items(self, plural: str) -> Iterator[StoredObject]:
        query: dict[str, object] = {"limit": 500}
        while True:
            try:
                page = ListPage.model_validate(self.request("GET", with_query(self.url_of(plural), query)))
            except ApiError as error:
                if error.status != 404:
                    raise
                raise ApiError(
                    404, "Lotkeeper is not installed on this cluster; install its chart, or use -f"
                ) from None
            yield from map(StoredObject.model_validate, page.items)
            if not page.metadata.continue_token:
                return
            query["continue"] = page.metadata.continue_token

    def operator(self, api: str | None, method: str, route: str, body: object = None) -> Json:
        """`api` is the operator's Service, as a policy's status names it."""
        namespace, _, service = (api or "").partition("/")
        if not service:
            raise ApiError(503, "no operator has looked at the policy yet; run `lotkeeper doctor`")
        url = f"/api/v1/namespaces/{namespace}/services/https:{service}:api/proxy{route}"
        token = self._token or self._borrow_token(namespace, f"{service}-cli")
        try:
            answer: Json = self.request(method, url, body, {TOKEN_HEADER: token})
        except ApiError as error:
            if error.status != 401 or self._given_token:
                raise
            answer = self.request(method, url, body, {TOKEN_HEADER: self._borrow_token(namespace, f"{service}-cli")})
        return answer

    def _borrow_token(self, namespace: str, account: str) -> str:
        """A client certificate does not pass the proxy. Whoever may, acts as the chart's account for the CLI."""
        url = f"/api/v1/namespaces/{namespace}/serviceaccounts/{account}/token"
        try:
            answer = self.request("POST", url, {"spec": {"audiences": [GROUP], "expirationSeconds": 600}})
        except ApiError as error:
            fix = "pass one with --token, such as from `kubectl create token ACCOUNT`"
            whose = " for the user in `as`" if self._access.impersonation else ""
            cause = f"this verb needs a token, and your kubeconfig has none{whose} ({error})"
            raise ApiError(401, f"{cause}; {fix}") from None
        self._token = TokenRequest.model_validate(answer).status.token
        return self._token


def _parsed(received: bytes) -> Any:
    return json.loads(received) if received[:1] == b"{" else {"message": received.decode(errors="replace")}
