"""moto's S3 server on loopback, which can be told to fail some requests."""

import itertools
import logging
import threading
from contextlib import contextmanager
from types import SimpleNamespace

KEY, SECRET = "dummy-key", "dummy-secret-that-must-not-show"
_BUSY = b"<Error><Code>SlowDown</Code><Message>Reduce your request rate.</Message></Error>"


@contextmanager
def serve(bucket):
    """Set `refuse(number, request)` on what it gives to answer those requests with a 503."""
    import boto3
    from moto.moto_server.werkzeug_app import create_backend_app
    from werkzeug.serving import make_server

    s3 = SimpleNamespace(refuse=lambda number, request: False, refused=0)
    moto, numbers, lock = create_backend_app("s3"), itertools.count(), threading.Lock()

    def application(request, respond):
        with lock:  # moto can fail to read an object while another thread replaces it
            if not s3.refuse(next(numbers), request):
                return list(moto(request, respond))
            s3.refused += 1
        request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
        respond("503 Slow Down", [("Content-Type", "application/xml")])
        return [b"" if request["REQUEST_METHOD"] == "HEAD" else _BUSY]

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
