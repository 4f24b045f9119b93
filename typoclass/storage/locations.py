"""Paths and URLs, and what to say when the storage behind one fails."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from typoclass.errors import InputError, RunError, install_advice

Location = str | os.PathLike[str]

# A password may hold slashes; a port is no password; Azure writes container@account.
_USER = re.compile(r"(?<=://)(?:[^/:]*:(?!\d+/).*|(?<!abfs://)(?<!abfss://)[^/]*)@")
_QUERY = re.compile(r"(://[^?]*)\?.*")
# A scheme has two letters or more, unlike a drive. fsspec chains several with "::".
_URL = re.compile(r"(?i)(\w+::)*[a-z][a-z0-9+_-]+://")
_CHAIN = re.compile(r"\w+::|(zip|tar|libarchive|reference|dir|dask|\w*cached?)://")
# Stands in for the "::" of a name while fsspec parses a URL.
_COLONS = "typoclass-two-colons"
_S3 = "s3://"
#: fsspec's own variable, with which a public bucket is read without credentials.
ANONYMOUS = "FSSPEC_S3_ANON"
_NO_CREDENTIALS = {"NoCredentialsError", "PartialCredentialsError", "ProfileNotFound"}


def locate(path: Location) -> str:
    """Return what names the same store from any working directory: a URL or an absolute path.

    A location goes to workers and into messages, so one that holds a credential is refused.
    """
    text = os.fspath(path)
    if "\0" in text:
        raise InputError(f"The path {text!r} holds a null character; check it.")
    if is_url(text) and text.lower().startswith(("file://", "local://")):
        from fsspec.core import strip_protocol

        text = strip_protocol(re.sub(r"^\w+://(localhost(?=/))?", "file://", text))
    return _url(text) if is_url(text) else _absolute(expand_home(text))


def expand_home(path: str) -> str:
    """Expand `~` and `~user/`. A name that merely begins with a tilde stays a name."""
    first = re.split(r"[/\\]" if os.name == "nt" else "/", path)[0]
    is_name = first != "~" and (first == path or os.path.lexists(first))
    return path if is_name else os.path.expanduser(path)


def real(location: str) -> str:
    """Return a location with its links followed."""
    return location if is_url(location) else Path(os.path.realpath(location)).as_posix()


def _absolute(path: str) -> str:
    """Spell a path with forward slashes on any system, so that it splits as a URL does."""
    tidy = os.path.abspath(path)
    if ".." in Path(path).parts and real(tidy) != real(path):  # up from where a link leads
        tidy = real(path)
    return Path(tidy).as_posix()


def _url(text: str) -> str:
    """Give a URL its one spelling."""
    scheme, _, rest = text.partition("://")
    scheme = "s3" if scheme.lower() == "s3a" else scheme.lower()
    url = f"{scheme}://{rest}"
    # In the name of an object, a question mark that sets no parameter is an ordinary character.
    if _USER.search(url) or re.search(r"https?://.*\?|\?.*=", url):
        raise InputError(
            f"The URL {redact(url)} holds a login or a query, which could end up in logs; give the "
            "plain URL, and the credentials in the environment."
        )
    if is_web(url):
        return url.partition("#")[0].rstrip("/")
    if _CHAIN.match(url):
        return url if url.endswith("://") else url.rstrip("/")
    names = [name for name in rest.split("/") if name not in ("", ".")]
    if ".." in names:
        raise InputError(
            f"The URL {url} holds '..', which services read differently; leave it out."
        )
    root = "/" if rest.startswith("/") and scheme not in ("s3", "memory") else ""
    return f"{scheme}://{root}{'/'.join(names)}"


def is_url(location: str) -> bool:
    return bool(_URL.match(location))


def is_web(location: str) -> bool:
    return location.startswith(("http://", "https://"))


def natural_key(name: str) -> tuple[str, str]:
    """Sort part2 before part10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name), name


def redact(text: str) -> str:
    """Hide the login and the query of any URL in the text."""
    return _QUERY.sub(r"\1?***", _USER.sub("***@", text))


def _options_for(url: str) -> dict[str, Any]:
    # Other processes write to the same stores, so a remembered listing would be wrong.
    options: dict[str, Any] = {"use_listings_cache": False}
    if url.startswith(_S3):
        options["max_concurrency"] = 1  # or s3fs asks for each object's size before it reads it
        if ANONYMOUS in os.environ:  # fsspec looks only once, and takes any text for true
            options["anon"] = os.environ[ANONYMOUS].lower() not in ("", "0", "false", "no")
    return options


def filesystem(url: str, **options: Any) -> tuple[Any, str]:
    """Return fsspec's file system for a location, and the path in it."""
    import fsspec

    if not is_url(url):
        return fsspec.filesystem("file"), url
    plain = url if _CHAIN.match(url) else url.replace("::", _COLONS)
    if is_web(url):  # whose host may be an IPv6 address
        plain = url.partition("://")[0] + "://"
    try:
        system, path = fsspec.url_to_fs(plain, **_options_for(url), **options)
    except ImportError as error:
        if url.startswith(_S3):
            raise InputError(f"{url} needs s3fs; {install_advice('s3')}") from None
        raise InputError(f"{url} needs a package that is not installed ({error}).") from None
    except ValueError as error:
        raise InputError(f"{url} cannot be opened ({error}); check the URL.") from None
    return system, url if is_web(url) else path.replace(_COLONS, "::")


def refusal(error: BaseException, where: str, action: str = "Reading") -> InputError | None:
    """Explain an error of object storage that the user must put right, if it is one."""
    if not is_url(where):
        return None
    response = getattr(error.__cause__, "response", None)
    code = response.get("Error", {}).get("Code") if isinstance(response, dict) else None
    if code == "NoSuchBucket" or type(error).__name__ == "ParamValidationError":
        return InputError(f"The bucket of {where} does not exist; check its name, or create it.")
    public = f" To read a public bucket, set {ANONYMOUS}=true." if _S3 in where else ""
    if type(error).__name__ in _NO_CREDENTIALS:
        return InputError(
            f"No credentials were found for {where}; set AWS_ACCESS_KEY_ID and "
            f"AWS_SECRET_ACCESS_KEY, or AWS_PROFILE.{public}"
        )
    if isinstance(error, ValueError) and re.search("range requests|seek streaming", str(error)):
        return InputError(f"The server of {where} cannot send a part of it; download the file.")
    if not is_forbidden(error):
        return None
    if _options_for(where).get("anon"):
        return InputError(f"Access to {where} was refused without credentials; unset {ANONYMOUS}.")
    # The server's own words may quote the key.
    hint = public if action in ("Reading", "Listing") else ""
    return InputError(
        f"Access to {where} was refused; check the credentials and their permissions.{hint}"
    )


def is_forbidden(error: BaseException) -> bool:
    return isinstance(error, PermissionError) or getattr(error, "status", None) in (401, 403)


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
        check = (
            "the connection and the service" if is_url(where) else "the disk and its permissions"
        )
        message = f"{action} {where} failed ({cause_of(error)}); check {check}."
        # A traceback of a remote error could show a signed request.
        cause = None if is_url(where) else error
        raise refusal(error, where, action) or RunError(message) from cause
