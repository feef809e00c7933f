# For `ppdc agent --config`. Each instance writes a file of its own, which `mergecap` can join.
programs:
  tcpdump:
    run:
      - sh
      - -ec
      - |
        file=$(mktemp -p "${CAPTURES:-/var/tmp}" "$PPDC_VNF-$(date +%Y%m%dT%H%M%S)-XXXX.pcap")
        exec tcpdump -i "$PPDC_INGRESS" --packet-buffered -w - >"$file"
