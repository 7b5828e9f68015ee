package machine

import (
	"errors"
	"net"
	"net/netip"
	"strconv"

	"libvirt.org/go/libvirtxml"

	"handoff/internal/lab"
)

// A Guest is one of the lab's domains, made to run under KVM on the machines.
type Guest struct {
	Name string
	// XML is the path of its definition, on both machines.
	XML string

	guest  *lab.Guest
	relays []*net.UDPConn
}

// NewGuest gives both machines a domain's definition and what it boots from. Nothing is
// defined or started.
func (p *Pair) NewGuest(spec lab.Spec) (*Guest, error) {
	var domain *libvirtxml.Domain
	var ports serialPorts
	edit := spec.Edit
	spec.Edit = func(d *libvirtxml.Domain) {
		domain = d
		d.Type = "kvm"
		d.Devices.Emulator = ""
		ports = redirectSerial(d)
		if edit != nil {
			edit(d)
		}
	}
	guest, err := p.lab.NewGuest(spec)
	if err != nil {
		return nil, err
	}
	g := &Guest{Name: spec.Name, XML: "/root/" + spec.Name + ".xml", guest: guest}
	for _, m := range p.Machines() {
		err = errors.Join(err, m.Upload(guest.XML, g.XML))
		if spec.Workload != nil {
			err = errors.Join(err, m.provide(domain.OS.Kernel), m.provide(domain.OS.Initrd), g.startRelay(m, ports))
		}
	}
	if err != nil {
		g.Close()
		return nil, err
	}
	return g, nil
}

// provide copies a file from the lab's host to the same path on the machine, once.
func (m *Machine) provide(path string) error {
	if _, err := m.Run(`test -e "$1"`, path); err == nil {
		return nil
	}
	return m.Upload(m.host.Path(path), path)
}

// The lab listens to a guest on one UDP port of its host's loopback, and talks to another.
type serialPorts struct{ lab, guest uint16 }

// redirectSerial points the guest's serial port at the relay.
func redirectSerial(d *libvirtxml.Domain) (ports serialPorts) {
	for _, serial := range d.Devices.Serials {
		udp := serial.Source.UDP
		if udp == nil {
			continue
		}
		ports = serialPorts{lab: portNumber(udp.ConnectService), guest: portNumber(udp.BindService)}
		udp.BindHost = "0.0.0.0"
		udp.ConnectHost = gateway
		udp.ConnectService = udp.BindService
	}
	return ports
}

func portNumber(service string) uint16 {
	number, _ := strconv.ParseUint(service, 10, 16) // The lab wrote it.
	return uint16(number)
}

// startRelay takes the guest's place on the lab's host, and passes its serial port on both ways.
func (g *Guest) startRelay(m *Machine, ports serialPorts) error {
	var relay *net.UDPConn
	err := m.host.InNetwork(func() (err error) {
		relay, err = net.ListenUDP("udp4", &net.UDPAddr{Port: int(ports.guest)})
		return err
	})
	if err != nil {
		return err
	}
	g.relays = append(g.relays, relay)
	toLab := netip.AddrPortFrom(netip.MustParseAddr("127.0.0.1"), ports.lab)
	toGuest := netip.AddrPortFrom(netip.MustParseAddr(m.Address), ports.guest)
	go forward(relay, toLab, toGuest)
	return nil
}

// forward ends when the relay is closed.
func forward(relay *net.UDPConn, toLab, toGuest netip.AddrPort) {
	buffer := make([]byte, 1500)
	for {
		n, from, err := relay.ReadFromUDPAddrPort(buffer)
		if err != nil {
			return
		}
		to := toLab
		if from == toLab {
			to = toGuest
		}
		_, _ = relay.WriteToUDPAddrPort(buffer[:n], to) // The lab notices an answer that does not come.
	}
}

// Verify fails unless the self-checking guest runs on m undamaged, and has not rebooted
// since the last Verify.
func (g *Guest) Verify(m *Machine) error { return g.guest.Verify(m.host) }

// Changes counts how often the guest's signs of life have changed machine since it was last
// called. Two copies that run at once show as many changes.
func (g *Guest) Changes() int { return len(g.guest.TakeMoves()) }

// Close stops listening to the guest.
func (g *Guest) Close() {
	g.guest.Close()
	for _, relay := range g.relays {
		_ = relay.Close()
	}
}
