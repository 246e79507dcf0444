"""A back end that answers every request with its own address."""

import os
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

PORT = int(os.environ["PORT"])


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.end_headers()
        self.wfile.write(f"127.0.0.1:{PORT}\n".encode())


ThreadingHTTPServer(("127.0.0.1", PORT), Handler).serve_forever()
