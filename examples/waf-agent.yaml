programs:
  waf:
    image: localhost/middleboxes    # Debian's libnginx-mod-http-modsecurity and modsecurity-crs
    run: [nginx, -e, stderr, -c, /etc/nginx/waf.conf]
    files: {/etc/nginx/waf.conf: waf.conf}
