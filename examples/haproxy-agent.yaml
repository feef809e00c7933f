programs:
  haproxy:
    image: localhost/middleboxes    # any image that has HAProxy
    run: [haproxy, -db, -f, /etc/haproxy/haproxy.cfg]
    files: {/etc/haproxy/haproxy.cfg: haproxy.cfg}
