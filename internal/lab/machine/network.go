package machine

import (
	"fmt"
)

const (
	tap = "machine0"
	// Both machines have this gateway, so that a guest's definition can name it on either.
	gateway = "10.78.0.1"
)

// The image gives each hardware address its IP address.
func address(number int) string         { return fmt.Sprintf("10.78.%d.2", number) }
func hardwareAddress(number int) string { return fmt.Sprintf("52:54:00:00:00:%02d", number) }

// route makes the lab's host a router between its machine and the link.
func (m *Machine) route(peer *Machine) error {
	const script = `
		ip tuntap add "$1" mode tap
		ip address add "$2" peer "$3" dev "$1"
		ip link set "$1" up
		ip route add "$4" via "$5"
		echo 1 >/proc/sys/net/ipv4/ip_forward`
	_, err := m.host.Run("sh", "-ec", script, "route", tap, gateway, m.Address, peer.Address, peer.host.Address)
	return err
}
