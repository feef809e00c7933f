# For `ppdc agent --config`: a stateful nftables router, which refuses Telnet.
programs:
  rt:
    run: [sh, -ec, "
      nft 'flush ruleset; table inet filter { chain forward {
             type filter hook forward priority 0; policy drop;
             ct state established,related accept;
             tcp flags & (syn | ack) != syn drop;
             tcp dport 23 reject with tcp reset;
             ct state new accept; }; }';
      echo 1 | tee /proc/sys/net/ipv4/ip_forward /proc/sys/net/ipv6/conf/all/forwarding;
      exec sleep infinity"]  # Forwarding comes last: it tells the agent that the router is ready.
