package lab

import (
	"errors"
	"fmt"
	"time"
)

const (
	hiddenAddress, gatewayAddress = "192.168.77.2", "192.168.77.1"
	spareDevice                   = "wan1"
)

// As a carrier's NAT does, it gives each connection a port of its own choice, and drops what it does not know.
const natRules = `table ip nat {
	chain out { type nat hook postrouting priority srcnat; oifname "wan*" masquerade fully-random; }
	chain in { type filter hook input priority filter; meta l4proto { tcp, udp } drop; }
	chain across { type filter hook forward priority filter; iifname "wan*" ct state != established drop; }
}`

// hideB gives B's address to a router, and B a private one behind that.
func (l *Lab) hideB() (err error) {
	if l.Router, err = startHost(l.Dir, "router", l.B.Address, ""); err != nil {
		return err
	}
	l.B.Address, l.B.isHidden = hiddenAddress, true
	// A host knows no process of another, so the machine makes the pair.
	err = run("ip", "link", "add", "lan", "netns", fmt.Sprint(l.Router.init.Process.Pid),
		"type", "veth", "peer", "lan", "netns", fmt.Sprint(l.B.init.Process.Pid))
	if err != nil {
		return err
	}
	const join = `ip address add "$1/24" dev lan; ip link set lan up; `
	_, routerErr := l.Router.Run("sh", "-ec", join+`echo 1 >/proc/sys/net/ipv4/ip_forward; echo "$2" | nft -f -`,
		"sh", gatewayAddress, natRules)
	_, hostErr := l.B.Run("sh", "-ec", join+`ip route add default via "$2"`, "sh", hiddenAddress, gatewayAddress)
	return errors.Join(routerErr, hostErr)
}

// edgeOfB is where links end at B's site.
func (l *Lab) edgeOfB() *Host {
	if l.Router != nil {
		return l.Router
	}
	return l.B
}

// SetNATTimeout has the router forget a TCP connection that has been silent for this long, from its next packet on.
func (l *Lab) SetNATTimeout(timeout time.Duration) error {
	const script = `cd /proc/sys/net/netfilter; for state in established unacknowledged max_retrans; do
		echo "$1" >"nf_conntrack_tcp_timeout_$state"; done`
	_, err := l.Router.Run("sh", "-ec", script, "sh", fmt.Sprint(int(timeout.Seconds())))
	return err
}

// AddSpare joins A and B's site by a second link, with addresses of its own.
func (l *Lab) AddSpare(shape Shape) (err error) {
	l.Spare, err = connectAt(l.A, l.edgeOfB(), [2]string{"10.78.0.1", "10.78.0.2"}, spareDevice, shape)
	return err
}
