package server

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

const (
	probeEvery = time.Second
	// A protocol whose frames have been missing this long does not pass.
	probeLimit = 1500 * time.Millisecond
)

// A probe writes test frames to our tap, and sees whether the kernel hands them to another device. They are
// addressed to nobody, so a guest ignores them.
type probe struct {
	// target is the index of that device, which seen captures.
	target int
	seen   capture
	tests  []testFrame
	sentAt time.Time
}

type testFrame struct {
	protocol string
	frame    []byte
	seenAt   time.Time
}

// testFrames has one for each protocol that a firewall treats apart. Their IP addresses are reserved for examples.
func testFrames(to, from net.HardwareAddr) []testFrame {
	from4, to4 := netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")
	from6, to6 := netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("2001:db8::2")
	const discardPort, udpHeader, echoRequest = 9, 8, 128
	datagram := slices.Concat(bigEndian(discardPort), bigEndian(discardPort), bigEndian(udpHeader), bigEndian(0))
	ping := []byte{echoRequest, 0, 0, 0, 0, 0, 0, 0}
	return []testFrame{
		{protocol: "ARP", frame: frameOf(to, from, unix.ETH_P_ARP, arpRequest(from, from4, to4))},
		{protocol: "IPv4", frame: frameOf(to, from, unix.ETH_P_IP, ipv4Packet(from4, to4, unix.IPPROTO_UDP, datagram))},
		{protocol: "IPv6", frame: frameOf(to, from, unix.ETH_P_IPV6, icmpv6Packet(from6, to6, ping))},
	}
}

func newProbe(host devices, target int) (*probe, error) {
	from := randomAddress()
	seen, err := host.capture(target, from)
	if err != nil {
		return nil, fmt.Errorf("listen for test frames: %w", err)
	}
	return &probe{target: target, seen: seen, tests: testFrames(randomAddress(), from)}, nil
}

// run returns the protocols that do not pass. It never waits: the kernel mostly forwards a frame during its
// write, and the next run finds one that was late.
func (p *probe) run(ours *tap) (lost []string) {
	p.collect()
	if time.Since(p.sentAt) >= probeEvery || len(p.lost()) > 0 {
		p.sentAt = time.Now()
		for _, test := range p.tests {
			ours.write(test.frame)
		}
		p.collect()
	}
	return p.lost()
}

func (p *probe) collect() {
	// A guest that copies the frames must not keep us here.
	const mostFrames = 64
	header := make([]byte, ethernetHeader)
	for range mostFrames {
		isOutgoing, err := p.seen.next(header)
		if err != nil {
			return
		}
		if !isOutgoing {
			continue
		}
		for i, test := range p.tests {
			if slices.Equal(test.frame[:ethernetHeader], header) {
				p.tests[i].seenAt = time.Now()
			}
		}
	}
}

func (p *probe) lost() (protocols []string) {
	for _, test := range p.tests {
		if p.sentAt.Sub(test.seenAt) > probeLimit {
			protocols = append(protocols, test.protocol)
		}
	}
	return protocols
}

func (p *probe) close() { p.seen.close() }
