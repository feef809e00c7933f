"""The configuration of a cache's nginx. Of the user's values, only numbers reach it."""

from ppdc_controller.model.vnf_types.cache import Cache

_LARGEST_SHARE = 8  # an object takes at most this fraction of the storage
_LARGE_AT_ONCE = 32  # a request beyond these may store only a small object
_SMALL_SHARE = 4096
_CONNECTIONS = 8192  # for each of the two workers; a miss takes two
_BETWEEN_TRIMS = 512e6  # the bytes that can arrive before the store is trimmed again
_SMALLEST_FILE = 4096
_KEY_BYTES = 256  # of shared memory for each object, with room to spare


def file_system_size(cache: Cache) -> int:
    """With room for all that can be arriving, as nginx cuts a download that it cannot write."""
    arriving = _LARGE_AT_ONCE / _LARGEST_SHARE + _CONNECTIONS / _SMALL_SHARE
    return int(cache.storage * (1 + arriving) + _BETWEEN_TRIMS)


def at_most(limit: int) -> str:
    """A regular expression for the whole numbers up to `limit`, as nginx cannot compare."""
    digits = str(limit)
    choices = [digits] + [f"[0-9]{{1,{len(digits) - 1}}}"] * (len(digits) > 1)
    choices += [
        f"{digits[:at]}[0-{int(digit) - 1}][0-9]{{{len(digits) - at - 1}}}"
        for at, digit in enumerate(digits)
        if digit != "0"
    ]
    return f"^({'|'.join(choices)})$"


def configuration(cache: Cache, user: str, ipv6: bool, accepting: bool) -> str:
    storage = int(cache.storage)
    keys = min(max(storage // _SMALLEST_FILE * _KEY_BYTES, 2**20), 2**28)
    listen = "\n".join(
        f"listen {address}:{port} so_keepalive=on backlog=4096;"
        for port in sorted(set(cache.http_ports))
        for address in ("0.0.0.0", "[::]")[: 1 + ipv6]
    )
    return f"""
daemon off;
user {user};
pid nginx.pid;
error_log stderr alert;
worker_processes 2;
worker_rlimit_nofile 16384;
events {{ worker_connections {_CONNECTIONS}; }}
http {{
    access_log off;
    server_tokens off;
    client_body_temp_path temporary;
    proxy_temp_path temporary;
    fastcgi_temp_path temporary;
    scgi_temp_path temporary;
    uwsgi_temp_path temporary;
    proxy_cache_path objects keys_zone=objects:{keys} max_size={storage} inactive=30d;

    map $server_addr $origin {{ "~:" "[$server_addr]"; default $server_addr; }}
    map $http_host $origin_name {{ "" $origin; default $http_host; }}
    map $http_upgrade $origin_connection {{ "" close; default upgrade; }}
    # Only a plain GET is served from the store. Other requests reach the origin as they came.
    map "$request_method $http_authorization$http_range$http_upgrade" $zone {{
        "~^GET $" objects;
        default off;
    }}
    map "$http_cache_control $http_pragma" $wants_fresh {{ "~*no-cache|no-store|max-age=0" 1; }}
    map $http_cache_control $forbids_storing {{ "~*no-store" 1; }}
    # nginx would write an object of any length to the store, and would not count its Age.
    map $upstream_http_content_length $too_long {{
        "~{at_most(storage // _LARGEST_SHARE)}" 0;
        default 1;
    }}
    map $upstream_http_content_length $is_small {{
        "~{at_most(storage // _SMALL_SHARE)}" 1;
        default 0;
    }}
    # These only count the requests under way. None is refused.
    limit_conn_zone $zone zone=requests:64k;
    limit_conn requests {_LARGE_AT_ONCE};
    limit_conn_dry_run on;
    map "$limit_conn_status $is_small" $too_many {{ "REJECTED_DRY_RUN 0" 1; }}

    server {{
        {listen}
        keepalive_timeout {75 if accepting else 0};
        client_max_body_size 0;
        ignore_invalid_headers off;
        send_timeout 1h;
        postpone_output 0;
        sendfile on;
        location / {{
            proxy_pass http://$origin:$server_port;
            proxy_bind $remote_addr;
            proxy_socket_keepalive on;
            proxy_http_version 1.1;
            proxy_set_header Host $origin_name;
            proxy_set_header Upgrade $http_upgrade;
            proxy_set_header Connection $origin_connection;
            proxy_pass_header Date;
            proxy_pass_header Server;
            proxy_ignore_headers X-Accel-Redirect X-Accel-Expires X-Accel-Limit-Rate
                X-Accel-Charset;
            proxy_redirect off;
            proxy_request_buffering off;
            proxy_max_temp_file_size 0;
            proxy_buffer_size 16k;
            proxy_buffers 16 16k;
            proxy_read_timeout 1h;
            proxy_cache $zone;
            # The address is in the key, so no server can store objects under another's name.
            # So is the cookie, as nginx before 1.23 heeds only the last of several Vary lines.
            proxy_cache_key "$origin:$server_port $http_host $request_uri $http_cookie";
            proxy_cache_bypass $wants_fresh;
            proxy_no_cache $forbids_storing $too_long $too_many $upstream_http_age;
            proxy_cache_revalidate on;
            # One request at a time stores an object, and the others do not wait for it.
            proxy_cache_lock on;
            proxy_cache_lock_timeout 0;
            proxy_cache_lock_age 1h;
            add_header X-Cache $upstream_cache_status always;
        }}
    }}
}}
"""
