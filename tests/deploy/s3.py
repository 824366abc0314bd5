"""moto's S3 server on loopback, which can be told to fail some requests."""

import itertools
import logging
import threading
from contextlib import contextmanager
from types import SimpleNamespace

KEY, SECRET = "dummy-key", "dummy-secret-that-must-not-show"
_ERRORS = {503: "SlowDown", 501: "NotImplemented", 403: "AccessDenied", 400: "InvalidArgument"}


@contextmanager
def serve(bucket):
    """Set `refuse(number, request)` on what it gives to fail those requests.

    True means a 503, and a number that status. Without `may_list`, it refuses as S3 does then.
    """
    import boto3
    from moto.moto_server.werkzeug_app import create_backend_app
    from werkzeug.serving import make_server

    s3 = SimpleNamespace(refuse=lambda number, request: False, refused=0, may_list=True)
    moto, numbers, lock = create_backend_app("s3"), itertools.count(), threading.Lock()

    def application(request, respond):
        with lock:  # moto can fail to read an object while another thread replaces it
            status = s3.refuse(next(numbers), request)
            if not status and not s3.may_list and "list-type" in request["QUERY_STRING"]:
                status = 403
            if status:
                request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
            else:
                heads = []
                body = list(moto(request, lambda *head: heads.append(head)))
                if s3.may_list or not heads[0][0].startswith("404"):
                    respond(*heads[0])
                    return body
                status = 403
            s3.refused += 1
        code = _ERRORS[status := 503 if status is True else status]
        respond(f"{status} {code}", [("Content-Type", "application/xml")])
        body = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>"
        return [b"" if request["REQUEST_METHOD"] == "HEAD" else body.encode()]

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, application, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    s3.url = f"http://127.0.0.1:{server.port}"
    s3.options = {"endpoint_url": s3.url, "key": KEY, "secret": SECRET}
    s3.options["client_kwargs"] = {"region_name": "us-east-1"}
    try:
        keys = {"aws_access_key_id": KEY, "aws_secret_access_key": SECRET}
        service = boto3.resource("s3", "us-east-1", endpoint_url=s3.url, **keys)
        service.create_bucket(Bucket=bucket).objects.delete()  # moto's buckets outlast a server
        yield s3
    finally:
        server.shutdown()
        server.server_close()
