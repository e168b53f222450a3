"""Local folders and S3-compatible buckets behind one interface."""

import os
from pathlib import Path

import pyarrow.fs as pafs

from schemas.config.platform import Storage
from schemas.errors import ConfigError


def filesystem(location: str, storage: Storage) -> tuple[pafs.FileSystem, str]:
    """Open the Arrow file system that holds a location, and return it with the path within it."""
    scheme, remote, path = location.partition("://")
    if not remote:
        return pafs.LocalFileSystem(), location
    if scheme != "s3":
        raise ConfigError(f"{location}: cannot read {scheme}:// addresses", "Use a local path or s3://.")
    key, secret = _read_keys(location)
    bucket = pafs.S3FileSystem(
        access_key=key,
        secret_key=secret,
        session_token=os.environ.get("AWS_SESSION_TOKEN"),
        region=storage.region,
        endpoint_override=storage.endpoint,
        allow_delayed_open=True,  # a small file takes one request, not a multipart upload
    )
    return bucket, path


def delta_options(location: str, storage: Storage) -> dict[str, str]:
    """Build the options that `deltalake` needs to reach a location: none for a local one."""
    if "://" not in location:
        return {}
    key, secret = _read_keys(location)
    options = {"AWS_ACCESS_KEY_ID": key, "AWS_SECRET_ACCESS_KEY": secret, "AWS_REGION": storage.region}
    if storage.endpoint:
        options |= {"AWS_ENDPOINT_URL": storage.endpoint, "AWS_ALLOW_HTTP": "true"}
    return options


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write a file so that readers see the old content or the new, never part of either."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        draft.write_bytes(content.encode() if isinstance(content, str) else content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _read_keys(location: str) -> tuple[str, str]:
    # Explicit keys stop the clients from searching the network for a metadata service.
    try:
        return os.environ["AWS_ACCESS_KEY_ID"], os.environ["AWS_SECRET_ACCESS_KEY"]
    except KeyError as missing:
        raise ConfigError(
            f"{location}: no credentials", "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
        ) from missing
