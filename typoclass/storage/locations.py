"""Paths and URLs, and what to say when the storage behind one fails."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from typoclass.errors import InputError, RunError

Location = str | os.PathLike[str]

# A password may hold slashes; a port is no password; Azure writes container@account.
_USER = re.compile(r"(?<=://)(?:[^/:]*:(?!\d+/).*|(?<!abfs://)(?<!abfss://)[^/]*)@")
_QUERY = re.compile(r"(://[^?]*)\?.*")
_S3 = ("s3://", "s3a://")
_NO_CREDENTIALS = {"NoCredentialsError", "PartialCredentialsError", "ProfileNotFound"}


def locate(path: Location) -> str:
    """Return what names the same store from any working directory: a URL or an absolute path.

    A location goes to workers and into messages, so one that holds a credential is refused.
    """
    text = os.fspath(path).removeprefix("file://")
    if not is_url(text):
        return os.path.abspath(os.path.expanduser(text))
    if (shown := redact(text)) != text:
        raise InputError(
            f"The URL {shown} holds a login or a query, which could end up in logs; give the "
            "plain URL, and the credentials in the environment."
        )
    return text if text.endswith("://") else text.rstrip("/")


def is_url(location: str) -> bool:
    return "://" in location


def is_web(location: str) -> bool:
    return location.startswith(("http://", "https://"))


def natural_key(name: str) -> tuple[str, str]:
    """Sort part2 before part10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name), name


def redact(text: str) -> str:
    """Hide the login and the query of any URL in the text."""
    return _QUERY.sub(r"\1?***", _USER.sub("***@", text))


def options_for(url: str) -> dict[str, Any]:
    # Other processes write to the same stores, so a remembered listing would be wrong.
    options: dict[str, Any] = {"use_listings_cache": False}
    if url.startswith(_S3):
        options["max_concurrency"] = 1  # or s3fs asks for each object's size before it reads it
    return options


def filesystem(url: str) -> tuple[Any, str]:
    """Return fsspec's file system for a location, and the path in it."""
    import fsspec

    if not is_url(url):
        return fsspec.filesystem("file"), url
    try:
        system, path = fsspec.url_to_fs(url, **options_for(url))
    except ImportError as error:
        if url.startswith(_S3):
            raise InputError(f"{url} needs s3fs; run: pip install 'typoclass[s3]'.") from None
        raise InputError(f"{url} needs a package that is not installed ({error}).") from None
    except ValueError as error:
        raise InputError(f"{url} cannot be opened ({error}); check the URL.") from None
    return system, path


def refusal(error: BaseException, where: str) -> InputError | None:
    """Explain an error of object storage that the user must put right, if it is one."""
    if not is_url(where):
        return None
    response = getattr(error.__cause__, "response", None)
    code = response.get("Error", {}).get("Code") if isinstance(response, dict) else None
    if code == "NoSuchBucket" or type(error).__name__ == "ParamValidationError":
        return InputError(f"The bucket of {where} does not exist; check its name, or create it.")
    if type(error).__name__ in _NO_CREDENTIALS:
        return InputError(
            f"No credentials were found for {where}; set AWS_ACCESS_KEY_ID and "
            "AWS_SECRET_ACCESS_KEY, or AWS_PROFILE."
        )
    if isinstance(error, PermissionError) or getattr(error, "status", None) in (401, 403):
        # The server's own words may quote the key.
        return InputError(f"Access to {where} was refused; check the credentials and their rights.")
    return None


def cause_of(error: BaseException) -> str:
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return redact(" ".join(text.split()))


@contextmanager
def reporting(action: str, where: str) -> Iterator[None]:
    """Turn any failure of storage into one sentence with the path and the cause."""
    try:
        yield
    except (InputError, RunError, MemoryError):
        raise
    except Exception as error:
        check = "the connection and the service" if is_url(where) else "the disk and its rights"
        message = f"{action} {where} failed ({cause_of(error)}); check {check}."
        # A traceback of a remote error could show a signed request.
        raise refusal(error, where) or RunError(message) from (None if is_url(where) else error)
