#!/bin/sh
# Makes this machine's switch, with a VXLAN link to the other machine's. Run it after each boot.
# UNDERLAY is the interface that leads to PEER. Each PORT is an interface that leads to a host.
set -eu

if [ $# -lt 4 ]; then
    echo "usage: $0 NUMBER UNDERLAY PEER CONTROLLER [PORT...]" >&2
    exit 2
fi
number=$1 underlay=$2 peer=$3 controller=$4
shift 4

# VXLAN over IPv4 takes 50 bytes, and the fabric's VLAN tag 4.
mtu=$(ip -oneline link show dev "$underlay")
mtu=${mtu#* mtu }
mtu=$((${mtu%% *} - 54))

modprobe -q openvswitch 2>/dev/null || true
[ -d /sys/module/openvswitch ] && datapath=system || datapath=netdev
ovs-vsctl --may-exist add-br "s$number" -- set bridge "s$number" "datapath_type=$datapath" \
    fail_mode=secure protocols=OpenFlow13 other_config:disable-in-band=true \
    "other_config:datapath-id=$(printf %016x "$number")"

# Linux's own device works on either datapath.
ip link show dev ppdc-vxlan >/dev/null 2>&1 ||
    ip link add ppdc-vxlan type vxlan id 7 dev "$underlay" remote "$peer" dstport 4789 df set
ip link set ppdc-vxlan mtu "$mtu"
for port in ppdc-vxlan "$@"; do
    # The machine itself must stay silent on a switch port, or it would be taken for a host.
    [ ! -d /proc/sys/net/ipv6 ] || echo 1 >"/proc/sys/net/ipv6/conf/$port/disable_ipv6"
    ip link set "$port" arp off up
    ovs-vsctl --may-exist add-port "s$number" "$port"
done
ovs-vsctl set-controller "s$number" "$controller"
echo "Give the hosts an MTU of at most $mtu."
