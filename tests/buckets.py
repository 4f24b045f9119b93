"""A moto server on loopback, which can be made to speak other dialects of S3."""

import logging
import threading
from uuid import uuid4

import pytest

KEY, SECRET = "dummy-key-id", "dummy-secret"


class Server:
    """moto, behind a gate that notes each request and refuses those that `refuses` picks.

    Attributes
    ----------
    conditions : whether a conditional write is "kept", "ignored" or "rejected"
    public : None, or the rights of one who does not sign: "get", or "get list"
    """

    def __init__(self):
        from moto.server import create_backend_app

        self.app, self.requests = create_backend_app("s3"), []
        self.reset()

    def reset(self):
        self.refuses, self.conditions, self.public = None, "kept", None

    def __call__(self, environ, respond):
        request = environ["REQUEST_METHOD"], environ["PATH_INFO"]
        self.requests.append(request)
        if self.refuses and self.refuses(*request):
            return self._error(respond, "403 Forbidden", "InvalidAccessKeyId")
        dropped = self.conditions != "kept" and environ.pop("HTTP_IF_NONE_MATCH", None)
        if dropped and self.conditions == "rejected":
            return self._error(respond, "501 Not Implemented", "NotImplemented")
        if "HTTP_AUTHORIZATION" not in environ:
            return self._anonymous(environ, respond)
        return self.app(environ, respond)

    def _anonymous(self, environ, respond):
        from werkzeug.test import run_wsgi_app

        rights, lists = self.public or "", "list-type" in environ["QUERY_STRING"]
        if environ["REQUEST_METHOD"] in ("GET", "HEAD") and ("list" if lists else "get") in rights:
            body, status, headers = run_wsgi_app(self.app, environ | {"HTTP_AUTHORIZATION": "x"})
            if "list" in rights or not status.startswith("404"):
                respond(status, list(headers))
                return body
        return self._error(respond, "403 Forbidden", "AccessDenied")

    def _error(self, respond, status, code):
        respond(status, [("Content-Type", "application/xml")])
        return [f"<Error><Code>{code}</Code><Message>{KEY}?</Message></Error>".encode()]


def forget_clients():
    import s3fs

    s3fs.S3FileSystem.clear_instance_cache()


@pytest.fixture(scope="module")
def s3():
    from werkzeug.serving import make_server

    gate = Server()
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    http = make_server("127.0.0.1", 0, gate, threaded=True)
    threading.Thread(target=http.serve_forever, args=(0.02,), daemon=True).start()
    gate.url = f"http://127.0.0.1:{http.port}"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", gate.url)
        patch.setenv("AWS_ACCESS_KEY_ID", KEY)
        patch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
        forget_clients()
        yield gate
        forget_clients()
    http.shutdown()


@pytest.fixture
def bucket(s3):
    import s3fs

    s3.reset()
    s3fs.S3FileSystem().mkdir(name := uuid4().hex)
    return f"s3://{name}"
