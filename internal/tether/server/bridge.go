package server

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"handoff/internal/tether"
)

// libvirt has a file here for each tap that an nwfilter is bound to.
const nwfilterBindings = "/run/libvirt/nwfilter-binding"

// A bridge has one card's tap, away from home. It keeps frames passing between that and our tap, and tests that they do.
type bridge struct {
	name    string
	address net.HardwareAddr
	card    tether.Card
	taps    *taps
	send    func(packet []byte)

	// spares has a tap that gets the test frames in place of the guest's, whose nwfilter may rightly drop them.
	spares taps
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

func newBridge(handoff string, card tether.Card, all *taps, send func(packet []byte)) *bridge {
	return &bridge{name: tether.BridgeOf(handoff, card), address: tether.AddressOf(handoff, card), card: card, taps: all, send: send}
}

// keep says why frames do not pass.
func (b *bridge) keep() error {
	b.isEmpty, b.needsRules, b.isBlocked = false, false, false
	if err := b.make(); err != nil {
		return fmt.Errorf("make the bridge %s: %w", b.name, err)
	}
	others, err := b.otherPorts()
	if err != nil {
		return err
	}
	if len(others) > 1 || len(others) == 1 && !isTap(others[0]) {
		b.close()
		return fmt.Errorf("the bridge %s has %q on it, which could make a loop; take off all but the guest's tap", b.name, others)
	}
	b.isEmpty = len(others) == 0
	ours, err := b.taps.open(b.card, anyAddress, b.send)
	if err != nil {
		return err
	}
	if b.isEmpty {
		b.stopProbing()
		return b.useBridge(ours)
	}
	guest, err := netlink.LinkByName(others[0])
	if err != nil {
		return fmt.Errorf("find %s: %w", others[0], err)
	}
	return b.connect(guest, ours)
}

func anyAddress(net.HardwareAddr) net.HardwareAddr { return randomAddress() }

func (b *bridge) make() error {
	device, err := netlink.LinkByName(b.name)
	if err != nil {
		// Snooping would hold back multicast, and have the bridge speak for itself.
		device = &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs(), MulticastSnooping: new(false)}
		attributes := device.Attrs()
		attributes.Name, attributes.MTU, attributes.HardwareAddr = b.name, b.card.MTU, b.address
		if err := netlink.LinkAdd(device); err != nil {
			return err
		}
	}
	if device.Attrs().Flags&net.FlagUp != 0 {
		return nil
	}
	if err := errors.Join(keepHostOff(b.name), netlink.LinkSetARPOff(device)); err != nil {
		return err
	}
	return netlink.LinkSetUp(device)
}

// otherPorts lists all but our own.
func (b *bridge) otherPorts() (names []string, err error) {
	ports, err := os.ReadDir(filepath.Join("/sys/class/net", b.name, "brif"))
	own := []*tap{b.taps.of(b.card.Number), b.spares.of(b.card.Number)}
	for _, port := range ports {
		if !slices.ContainsFunc(own, func(t *tap) bool { return t != nil && t.Name() == port.Name() }) {
			names = append(names, port.Name())
		}
	}
	return names, err
}

func isTap(name string) bool {
	_, err := os.Stat(filepath.Join("/sys/class/net", name, "tun_flags"))
	return err == nil
}

// hasFilter says yes in doubt. libvirt binds a filter some time after it has made the tap, so the record counts too.
func (b *bridge) hasFilter(guest netlink.Link) bool {
	_, err := os.Stat(filepath.Join(nwfilterBindings, guest.Attrs().Name+".xml"))
	return b.card.IsFiltered || !errors.Is(err, fs.ErrNotExist)
}

// connect keeps a card with an nwfilter to the bridge, since that is where the filter works.
func (b *bridge) connect(guest netlink.Link, ours *tap) error {
	isFirewalled, isFiltered := bridgesAreFirewalled(), b.hasFilter(guest)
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
	spare, err := b.keepSpare()
	if err != nil {
		return err
	}
	return errors.Join(tether.CheckForwarding(guest.Attrs().Name), b.test(spare, ours))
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
	device, err := netlink.LinkByName(ours.Name())
	if err != nil || joinTaps(guest, device) != nil {
		b.unjoinable = guest.Attrs().Index
		return false
	}
	return true
}

func (b *bridge) useBridge(ours *tap) error {
	if b.joined != nil {
		device, err := netlink.LinkByName(ours.Name())
		if err == nil {
			err = removeFilter(device)
		}
		if err != nil {
			return fmt.Errorf("take the tc filter off %s: %w", ours.Name(), err)
		}
		b.leaveGuestsTap()
	}
	return tether.Port{Bridge: b.name}.Attach(ours.Name())
}

func (b *bridge) leaveGuestsTap() {
	if b.joined != nil && removeFilter(b.joined) != nil {
		b.taps.closeOne(b.card.Number) // A filter that leads to no device does nothing.
	}
	b.joined = nil
}

func (b *bridge) keepSpare() (netlink.Link, error) {
	spare, err := b.spares.open(b.card, anyAddress, func([]byte) {})
	if err != nil {
		return nil, err
	}
	if err := (tether.Port{Bridge: b.name}).Attach(spare.Name()); err != nil {
		return nil, err
	}
	return netlink.LinkByName(spare.Name())
}

// test fails unless frames from our tap reach the target.
func (b *bridge) test(target netlink.Link, ours *tap) (err error) {
	if b.probe != nil && b.probe.target != target.Attrs().Index {
		b.stopProbing()
	}
	if b.probe == nil {
		if b.probe, err = newProbe(target.Attrs().Index); err != nil {
			return err
		}
	}
	lost := b.probe.run(ours)
	b.isBlocked = len(lost) > 0
	if !b.isBlocked {
		return nil
	}
	return fmt.Errorf("frames of %s do not reach card %s: %s", strings.Join(lost, " and "), b.card.MAC, b.causeOfLoss(target, lost))
}

func (b *bridge) causeOfLoss(target netlink.Link, lost []string) string {
	name := target.Attrs().Name
	switch {
	case target.Attrs().Flags&net.FlagUp == 0:
		return fmt.Sprintf("its tap %s is down", name)
	case b.joined != nil:
		return fmt.Sprintf("its tap %s takes none; see `ip link show %[1]s` and `tc qdisc show dev %[1]s`", name)
	case tether.CheckForwarding(name) != nil:
		return fmt.Sprintf("the bridge %s does not forward to %s", b.name, name)
	case b.needsRules && !slices.Contains(lost, "ARP"):
		return fmt.Sprintf("the firewall drops them; have it forward from and to %s, as to any bridge whose name begins with hf", b.name)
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
	b.spares.close()
	b.taps.closeOne(b.card.Number)
}
