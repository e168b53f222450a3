"""Fetching one address again and again, within limits of time and size, without showing its key."""

import time
from dataclasses import dataclass, field
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime

import httpx

from schemas.errors import ConfigError

_MAX_REDIRECTS = 5
# A server that asks for longer is asked again after this, in case the header was a mistake.
_MAX_RETRY_AFTER_S = 6 * 3600
_VALIDATORS = {"ETag": "If-None-Match", "Last-Modified": "If-Modified-Since"}


class FetchError(Exception):
    """One attempt failed. The text never holds the key, nor anything that the server sent."""

    def __init__(self, cause: str, retry_after_s: float = 0.0, is_lasting: bool = False) -> None:
        super().__init__(cause)
        self.retry_after_s, self.is_lasting = retry_after_s, is_lasting


@dataclass(frozen=True)
class ApiKey:
    """A feed's key, sent as a header or as a query parameter."""

    value: str = field(repr=False)
    header: str | None = None
    parameter: str | None = None


class Endpoint:
    """A feed's address, which remembers the last answer's validators so as to ask only for changes."""

    def __init__(self, url: str, key: ApiKey | None, timeout_s: float, max_bytes: int) -> None:
        self._url = parse_url(url)
        # Keys hide in the query and before the host, so messages leave those out.
        self.label = f"{self._url.scheme}://{self._url.netloc.decode()}{self._url.path}"
        self._secret_headers = {key.header: key.value} if key and key.header else {}
        self._secret_parameters = {key.parameter: key.value} if key and key.parameter else {}
        self._timeout_s, self._max_bytes = timeout_s, max_bytes
        self._validators: dict[str, str] = {}

    def fetch(self, client: httpx.Client) -> bytes | None:
        """Fetch the content, or return None if the server says that it has not changed."""
        deadline = time.monotonic() + self._timeout_s
        url = self._url
        try:
            for _ in range(_MAX_REDIRECTS + 1):
                url, headers = self._place_key(url)
                with client.stream("GET", url, headers=headers, timeout=self._timeout_s) as response:
                    if not response.next_request:
                        return self._receive(response, deadline)
                    url = response.next_request.url
        except httpx.TimeoutException:
            raise FetchError(f"no answer within {self._timeout_s:g} s") from None
        except httpx.ConnectError as error:
            raise FetchError(f"cannot connect ({error})") from None
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            raise FetchError(f"the exchange broke off ({type(error).__name__})") from None
        raise FetchError("too many redirects", is_lasting=True)

    def forget(self) -> None:
        """Ask for the whole content next time, since the last was not stored."""
        self._validators = {}

    def _place_key(self, url: httpx.URL) -> tuple[httpx.URL, dict[str, str]]:
        """Return the address and headers to ask with. They have the key only for the feed's own server."""
        is_own = is_same_origin(url, self._url) or _is_upgrade(self._url, url)
        for name, value in self._secret_parameters.items():
            if is_own:
                url = url.copy_set_param(name, value)
            elif value in url.params.get_list(name):  # a redirect often repeats the query
                url = url.copy_remove_param(name)
        return url, self._validators | (self._secret_headers if is_own else {})

    def _receive(self, response: httpx.Response, deadline: float) -> bytes | None:
        status = response.status_code
        if status == httpx.codes.NOT_MODIFIED:
            return None
        if not response.is_success:
            raise FetchError(
                f"HTTP {status} {httpx.codes.get_reason_phrase(status)}",
                _read_retry_after_s(response.headers.get("Retry-After", "")),
                is_lasting=response.is_client_error and status not in (408, 425, 429),
            )
        content = bytearray()
        for chunk in response.iter_bytes():
            content += chunk
            if len(content) > self._max_bytes:
                raise FetchError(f"the answer is over {self._max_bytes // 2**20} MiB", is_lasting=True)
            if time.monotonic() > deadline:
                raise FetchError(f"the answer took over {self._timeout_s:g} s")
        given = {ask: response.headers.get(name, "") for name, ask in _VALIDATORS.items()}
        self._validators = {ask: value for ask, value in given.items() if value and value.isascii()}
        return bytes(content)


def parse_url(url: str) -> httpx.URL:
    """Parse an http or https address. The error does not repeat it, since it may hold a key."""
    try:
        parsed = httpx.URL(url)
    except httpx.InvalidURL:
        parsed = httpx.URL()
    if parsed.scheme not in ("http", "https") or not parsed.host:
        raise ConfigError("A feed's address is not a web address", "Start it with https:// or http://.")
    return parsed


def is_same_origin(one: httpx.URL, other: httpx.URL) -> bool:
    """Tell whether two addresses share scheme, host and port, and so may share a key."""
    return (one.scheme, one.host, one.port) == (other.scheme, other.host, other.port)


def _is_upgrade(old: httpx.URL, new: httpx.URL) -> bool:
    """Tell whether an address is on the same host as another, by https in place of plain http."""
    return (old.scheme, new.scheme, old.host, old.port, new.port) == ("http", "https", new.host, None, None)


def _read_retry_after_s(header: str) -> float:
    """Read a Retry-After header, which holds seconds or a date."""
    try:
        if header.isdecimal():
            return min(float(header), _MAX_RETRY_AFTER_S)
        moment = parsedate_to_datetime(header)
    except (ValueError, OverflowError):
        return 0.0
    wait = moment.replace(tzinfo=moment.tzinfo or UTC) - datetime.now(UTC)
    return min(max(0.0, wait.total_seconds()), _MAX_RETRY_AFTER_S)
