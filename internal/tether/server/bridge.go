package server

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"handoff/internal/tether"
)

// A bridge has the guest's tap for one interface, away from home. It keeps frames passing between that and
// our tap, and tests that they do.
type bridge struct {
	host    devices
	name    string
	address net.HardwareAddr
	nic     tether.Interface
	taps    *taps
	send    func(packet []byte)

	// testTaps has a tap that gets the test frames in place of the guest's, whose nwfilter may drop them.
	testTaps taps
	// probe is nil while there is no tap of the guest's.
	probe *probe
	// joined is the guest's tap while tc joins it to ours, and else nil.
	joined netlink.Link
	// unjoinable is the index of a tap for which that has failed.
	unjoinable int

	// These are as keep last found them.

	// isEmpty means that the guest's tap is surely not there.
	isEmpty bool
	// needsRules means that frames pass the host's firewall, and isBlocked that some are lost.
	needsRules, isBlocked bool
}

// keep makes or repairs the bridge and our tap. Its error says why frames do not pass.
func (b *bridge) keep() error {
	b.isEmpty, b.needsRules, b.isBlocked = false, false, false
	if err := b.host.makeBridge(b.name, b.address, b.nic.MTU); err != nil {
		return fmt.Errorf("make the bridge %s: %w", b.name, err)
	}
	others, err := b.otherPorts()
	if err != nil {
		return err
	}
	if len(others) > 1 || len(others) == 1 && !b.host.isTap(others[0]) {
		b.close()
		return fmt.Errorf("the bridge %s has %q on it, which could make a loop; take off all but the guest's tap",
			b.name, others)
	}
	b.isEmpty = len(others) == 0
	ours, err := b.taps.open(b.host, b.nic, anyAddress, b.send)
	if err != nil {
		return err
	}
	if b.isEmpty {
		b.stopProbing()
		return b.useBridge(ours)
	}
	guest, err := b.host.find(others[0])
	if err != nil {
		return fmt.Errorf("find %s: %w", others[0], err)
	}
	return b.connect(guest, ours)
}

func anyAddress(net.HardwareAddr) net.HardwareAddr { return randomAddress() }

// otherPorts lists the ports that are not our own taps.
func (b *bridge) otherPorts() (names []string, err error) {
	ports, err := b.host.portsOf(b.name)
	own := []*tap{b.taps.of(b.nic.Number), b.testTaps.of(b.nic.Number)}
	for _, port := range ports {
		if !slices.ContainsFunc(own, func(t *tap) bool { return t != nil && t.Name() == port }) {
			names = append(names, port)
		}
	}
	return names, err
}

// connect never uses tc for an interface with an nwfilter, since that filter works only on the bridge.
func (b *bridge) connect(guest netlink.Link, ours *tap) error {
	isFirewalled := b.host.areBridgesFirewalled()
	// libvirt binds a filter some time after it has made the tap, so the record counts too.
	isFiltered := b.nic.IsFiltered || b.host.hasNWFilter(guest.Attrs().Name)
	if isFirewalled && !isFiltered && b.useTC(guest, ours) {
		return b.test(guest, ours)
	}
	b.needsRules = isFirewalled
	if err := b.useBridge(ours); err != nil {
		return err
	}
	if !isFiltered {
		return b.test(guest, ours)
	}
	testTap, err := b.keepTestTap()
	if err != nil {
		return err
	}
	return errors.Join(b.host.checkForwarding(guest.Attrs().Name), b.test(testTap, ours))
}

// useTC reports whether it has joined the taps.
func (b *bridge) useTC(guest netlink.Link, ours *tap) bool {
	if guest.Attrs().Index == b.unjoinable {
		return false
	}
	if b.joined != nil && b.joined.Attrs().Index != guest.Attrs().Index {
		b.leaveGuestsTap()
	}
	b.joined = guest
	device, err := b.host.find(ours.Name())
	if err != nil || joinTaps(guest, device) != nil {
		b.unjoinable = guest.Attrs().Index
		return false
	}
	return true
}

func (b *bridge) useBridge(ours *tap) error {
	if b.joined != nil {
		device, err := b.host.find(ours.Name())
		if err == nil {
			err = removeFilter(device)
		}
		if err != nil {
			return fmt.Errorf("take the tc filter off %s: %w", ours.Name(), err)
		}
		b.leaveGuestsTap()
	}
	return b.host.attach(ours.Name(), tether.Port{Bridge: b.name})
}

func (b *bridge) leaveGuestsTap() {
	if b.joined != nil && removeFilter(b.joined) != nil {
		b.taps.closeOne(b.nic.Number) // A filter that leads to no device does nothing.
	}
	b.joined = nil
}

func (b *bridge) keepTestTap() (netlink.Link, error) {
	testTap, err := b.testTaps.open(b.host, b.nic, anyAddress, func([]byte) {})
	if err != nil {
		return nil, err
	}
	if err := b.host.attach(testTap.Name(), tether.Port{Bridge: b.name}); err != nil {
		return nil, err
	}
	return b.host.find(testTap.Name())
}

// test fails unless frames from our tap reach the target.
func (b *bridge) test(target netlink.Link, ours *tap) (err error) {
	if b.probe != nil && b.probe.target != target.Attrs().Index {
		b.stopProbing()
	}
	if b.probe == nil {
		if b.probe, err = newProbe(b.host, target.Attrs().Index); err != nil {
			return err
		}
	}
	lost := b.probe.run(ours)
	b.isBlocked = len(lost) > 0
	if !b.isBlocked {
		return nil
	}
	return fmt.Errorf("frames of %s do not reach interface %s: %s",
		strings.Join(lost, " and "), b.nic.MAC, b.causeOfLoss(target, lost))
}

func (b *bridge) causeOfLoss(target netlink.Link, lost []string) string {
	name := target.Attrs().Name
	switch {
	case target.Attrs().Flags&net.FlagUp == 0:
		return fmt.Sprintf("its tap %s is down", name)
	case b.joined != nil:
		return fmt.Sprintf("its tap %s takes none; see `ip link show %[1]s` and `tc qdisc show dev %[1]s`", name)
	case b.host.checkForwarding(name) != nil:
		return fmt.Sprintf("the bridge %s does not forward to %s", b.name, name)
	case b.needsRules && !slices.Contains(lost, "ARP"):
		return fmt.Sprintf("the firewall drops them; have it forward from and to %s, "+
			"as to any bridge whose name begins with hf", b.name)
	}
	return fmt.Sprintf("the bridge %s drops them; see the rules of ebtables, and of nft's family bridge", b.name)
}

func (b *bridge) stopProbing() {
	if b.probe != nil {
		b.probe.close()
		b.probe = nil
	}
}

// close leaves only the bridge itself, and can be repeated.
func (b *bridge) close() {
	b.stopProbing()
	b.leaveGuestsTap()
	b.testTaps.close()
	b.taps.closeOne(b.nic.Number)
}
