package peers

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

const (
	// DefaultPort is where a daemon listens for its peers.
	DefaultPort = "7460"
	// NoAddress is the address of a peer that this host cannot dial, and that dials this host.
	NoAddress = "-"

	maxAddresses = 8
)

var (
	validHost = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9._-]{0,252}$`)
	// Underscores are not in the standard, but resolvers take them.
	validLabel = regexp.MustCompile(`^\w([\w-]{0,61}\w)?$`)
	// Some resolvers read a name that ends so as an address, in octal or with parts left out.
	numericLabel = regexp.MustCompile(`^([0-9]+|0[xX][0-9a-fA-F]*)$`)
)

// withPorts returns a list of addresses as it is stored.
func withPorts(list string) (string, error) {
	if strings.TrimSpace(list) == NoAddress {
		return NoAddress, nil
	}
	var addresses []string
	for text := range strings.SplitSeq(list, ",") {
		address, err := withPort(text)
		if err != nil {
			return "", err
		}
		if !slices.Contains(addresses, address) {
			addresses = append(addresses, address)
		}
	}
	if len(addresses) > maxAddresses {
		return "", fmt.Errorf("a peer can have at most %d addresses", maxAddresses)
	}
	return strings.Join(addresses, ","), nil
}

// withPort returns an address as it is stored. It takes all that release 0.2.0 did.
func withPort(text string) (string, error) {
	address := strings.TrimSpace(text)
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		host = strings.TrimSuffix(strings.TrimPrefix(address, "["), "]")
		port = DefaultPort
	}
	if number, err := strconv.ParseUint(port, 10, 16); err != nil || number == 0 || !isHost(host) {
		return "", fmt.Errorf("%q is not an address; write HOST, HOST:PORT or [IPV6]:PORT", text)
	}
	return net.JoinHostPort(host, port), nil
}

// CheckHost accepts an IP address or a host's name. It is stricter than isHost, which must accept what
// earlier releases have stored.
func CheckHost(host string) error {
	if _, err := netip.ParseAddr(host); err == nil {
		return nil
	}
	labels := strings.Split(strings.TrimSuffix(host, "."), ".")
	if numericLabel.MatchString(labels[len(labels)-1]) {
		return fmt.Errorf("%q is not an address; IPv4 has four numbers from 0 to 255, without leading zeroes", host)
	}
	if slices.ContainsFunc(labels, func(label string) bool { return !validLabel.MatchString(label) }) {
		return fmt.Errorf("%q is not an address, nor a host's name", host)
	}
	return nil
}

// CheckAddress refuses an address at which no single host can be.
func (p Peer) CheckAddress() error {
	for _, host := range p.hosts() {
		if err := checkSingleHost(host); err != nil {
			return err
		}
	}
	return nil
}

func checkSingleHost(host string) error {
	broadcast := netip.AddrFrom4([4]byte{255, 255, 255, 255})
	address, _ := netip.ParseAddr(host) // A name gives the zero address, which is none of these.
	address = address.Unmap()
	if address.IsUnspecified() || address.IsMulticast() || address == broadcast {
		return fmt.Errorf("%q is not an address of one host; give that at which this host reaches the peer", host)
	}
	return CheckHost(host)
}

func isHost(host string) bool {
	_, notIP := netip.ParseAddr(host)
	return notIP == nil || validHost.MatchString(host)
}

// Addresses returns each HOST:PORT of the peer, the preferred one first.
func (p Peer) Addresses() []string {
	if p.Address == NoAddress {
		return []string{}
	}
	return strings.Split(p.Address, ",")
}

// firstAddress returns "" for a peer that has none.
func (p Peer) firstAddress() string { return cmp.Or(p.Addresses()...) }

func (p Peer) hosts() (hosts []string) {
	for _, address := range p.Addresses() {
		host, _, _ := net.SplitHostPort(address) // The address was checked when it was read.
		hosts = append(hosts, host)
	}
	return hosts
}

func (p Peer) firstHost() string { return cmp.Or(p.hosts()...) }
