"""The configuration of a cache's nginx, which only `proxy/store.py` talks to."""

from ppdc_controller.vnf_types.cache.keys import Cache
from ppdc_controller.vnf_types.cache.proxy import store

_BETWEEN_TRIMS = 512e6  # the bytes that can arrive before the store is trimmed again
_SMALLEST_FILE = 4096
_KEY_BYTES = 256  # of shared memory for each object, with room to spare


def file_system_size(cache: Cache) -> int:
    """With room for all that can be arriving."""
    arriving = store.LARGE_AT_ONCE / store.LARGEST_SHARE + store.SMALL_AT_ONCE / store.SMALL_SHARE
    return int(cache.storage * (1 + arriving) + _BETWEEN_TRIMS)


def configuration(cache: Cache, user: str) -> str:
    storage = int(cache.storage)
    keys = min(max(storage // _SMALLEST_FILE * _KEY_BYTES, 2**20), 2**28)
    return f"""
daemon off;
user {user};
pid nginx.pid;
error_log stderr alert;
worker_processes 1;
events {{ worker_connections 16384; }}
http {{
    access_log off;
    client_body_temp_path temporary;
    proxy_temp_path temporary;
    fastcgi_temp_path temporary;
    scgi_temp_path temporary;
    uwsgi_temp_path temporary;
    proxy_cache_path objects keys_zone=objects:{keys} max_size={storage} inactive=30d;

    server {{
        listen unix:{store.NGINX_SOCKET} backlog=4096;
        large_client_header_buffers 4 64k;
        ignore_invalid_headers off;
        send_timeout 24d;
        sendfile on;
        proxy_cache objects;
        proxy_cache_key $uri;
        proxy_pass_request_headers off;
        proxy_buffer_size 64k;
        proxy_buffers 4 64k;
        proxy_read_timeout 1h;
        location / {{
            # No such socket exists, so looking up an object that is not stored fails at once.
            proxy_pass http://unix:absent.sock;
            if ($request_method = HEAD) {{ proxy_pass http://unix:{store.FEED_SOCKET}; }}
        }}
    }}
}}
"""
