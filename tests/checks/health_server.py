"""Serves grpc.health.v1 on two loopback ports: plain, and TLS.

The status of a service is the number in the file `status-NAME`. Without that file it is unknown.
"""

import pathlib
import sys
from concurrent.futures import ThreadPoolExecutor

import grpc


def check(request, context):
    pathlib.Path("deadline").write_text(f"{context.time_remaining()}\n")
    status = pathlib.Path("status-" + request[2:].decode())
    if not status.exists():
        context.abort(grpc.StatusCode.NOT_FOUND, "")
    return bytes([8, int(status.read_text())])


plain, secure = sys.argv[1:]
methods = {"Check": grpc.unary_unary_rpc_method_handler(check)}
server = grpc.server(ThreadPoolExecutor(), [grpc.method_handlers_generic_handler("grpc.health.v1.Health", methods)])
identity = [tuple(pathlib.Path(name).read_bytes() for name in ("key.pem", "cert.pem"))]
server.add_insecure_port(f"127.0.0.1:{plain}")
server.add_secure_port(f"127.0.0.1:{secure}", grpc.ssl_server_credentials(identity))
server.start()
server.wait_for_termination()
