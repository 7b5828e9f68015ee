package lab

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"libvirt.org/go/libvirtxml"
)

// The self-checking guest's first interface, and its addresses on the network of host A.
const (
	GuestMAC  = "52:54:00:77:00:01"
	GuestIPv4 = "192.168.1.10"
	GuestIPv6 = "fd00:1::10"
)

// The guest's TCP ports, which send back, drop and make data.
const (
	EchoPort    = "7"
	DiscardPort = "9"
	SourcePort  = "19"
)

// StartDefaultNetwork gives a host a NAT network like the one that libvirt installs, on 192.168.SUBNET.0/24
// and fd00:SUBNET::/64. The guest's lease there ends in .10.
func (h *Host) StartDefaultNetwork(subnet int) error {
	xml := fmt.Sprintf(`<network><name>default</name><forward mode='nat'/><bridge name='virbr0' stp='on' delay='0'/>
		<ip address='192.168.%[1]d.1' prefix='24'><dhcp>
			<range start='192.168.%[1]d.100' end='192.168.%[1]d.200'/><host mac='%[2]s' ip='192.168.%[1]d.10'/>
		</dhcp></ip>
		<ip family='ipv6' address='fd00:%[1]d::1' prefix='64'/></network>`, subnet, GuestMAC)
	const script = `mkdir -p /var/lib/misc; echo "$0" >/run/network.xml; virsh -q net-define /run/network.xml; virsh -q net-start default`
	_, err := h.Run("sh", "-ec", script, xml)
	return err
}

// DefaultInterface is on that network.
func DefaultInterface() libvirtxml.DomainInterface {
	return libvirtxml.DomainInterface{
		MAC:    &libvirtxml.DomainInterfaceMAC{Address: GuestMAC},
		Source: &libvirtxml.DomainInterfaceSource{Network: &libvirtxml.DomainInterfaceSourceNetwork{Network: "default"}},
		Model:  &libvirtxml.DomainInterfaceModel{Type: "virtio"},
		ROM:    &libvirtxml.DomainROM{Enabled: "no"},
	}
}

// JoinDefaultNetwork gives the guest on h its addresses, and returns once it answers there.
func (g *Guest) JoinDefaultNetwork(h *Host) error {
	if _, err := g.Ask(h, "address eth0 1500 "+GuestIPv4+"/24 "+GuestIPv6+"/64"); err != nil {
		return err
	}
	return Await(startLimit, func() error {
		for _, address := range []string{GuestIPv4, GuestIPv6} {
			conn, err := h.Dial(address, EchoPort)
			if err != nil {
				return err
			}
			conn.Close()
		}
		return nil
	})
}

// Dial connects from the host, and gives up after 3 s.
func (h *Host) Dial(address, port string) (conn net.Conn, err error) {
	err = h.InNetwork(func() error {
		conn, err = net.DialTimeout("tcp", net.JoinHostPort(address, port), 3*time.Second)
		return err
	})
	return conn, err
}

// A Conversation is one TCP connection to a guest, which keeps sending back full frames.
type Conversation struct {
	conn net.Conn

	mu           sync.Mutex
	heardAt      time.Time
	longestPause time.Duration
	failure      error
}

// Converse talks to the guest at an address until the conversation is closed. Each turn is so many bytes.
func (h *Host) Converse(address string, size int) (*Conversation, error) {
	conn, err := h.Dial(address, EchoPort)
	if err != nil {
		return nil, err
	}
	c := &Conversation{conn: conn, heardAt: time.Now()}
	go func() {
		const rest = 20 * time.Millisecond
		for c.note(Exchange(conn, size)) {
			time.Sleep(rest)
		}
	}()
	return c, nil
}

// Exchange sends noise to the guest's echo, and checks what comes back.
func Exchange(conn net.Conn, size int) error {
	said, heard := make([]byte, size), make([]byte, size)
	rand.Read(said)
	if _, err := conn.Write(said); err != nil {
		return err
	}
	if _, err := io.ReadFull(conn, heard); err != nil {
		return err
	}
	if !bytes.Equal(said, heard) {
		return fmt.Errorf("the guest sent other bytes back from %s", conn.RemoteAddr())
	}
	return nil
}

func (c *Conversation) note(err error) (goesOn bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err != nil {
		c.failure = err
		return false
	}
	c.longestPause = max(c.longestPause, time.Since(c.heardAt))
	c.heardAt = time.Now()
	return true
}

// TakeLongestPause waits for a whole new turn. It returns the longest time between two turns since it was last called.
func (c *Conversation) TakeLongestPause() (longest time.Duration, err error) {
	var failure error
	for range 2 { // The first may have been under way.
		since := time.Now()
		err = Await(startLimit, func() error {
			c.mu.Lock()
			defer c.mu.Unlock()
			if failure = c.failure; failure == nil && c.heardAt.Before(since) {
				return fmt.Errorf("%s does not answer", c.conn.RemoteAddr())
			}
			longest = max(longest, c.longestPause)
			c.longestPause = 0
			return nil
		})
		if err != nil || failure != nil {
			return 0, cmp.Or(failure, err)
		}
	}
	return longest, nil
}

// Close ends the conversation.
func (c *Conversation) Close() { c.conn.Close() }
