package tethering

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/vishvananda/netlink"

	"handoff/internal/control"
	"handoff/internal/owned"
	"handoff/internal/tether"
	"handoff/internal/virt"
)

// libvirt removes a guest's taps and its managed save in steps, and we may look in between.
const absenceLimit = 750 * time.Millisecond

// An away gives each of a guest's cards a bridge that leads only home. The bridges outlive this
// process, since the guest's own taps are on them.
type away struct {
	server *server
	record tether.Away
	taps   taps
	line   *line
	// problem says why a tap passes no frames.
	problem error
	// seenAt is when the guest was last on a bridge.
	seenAt time.Time
	// isDisowned means that home's latest word is that it has no such tether.
	isDisowned bool
}

func newAway(s *server, record tether.Away) *away {
	a := &away{server: s, record: record, seenAt: time.Now()}
	a.line = s.newLine(lineKey{handoff: record.Handoff, side: control.Away}, record.Home, a)
	return a
}

// follow reports whether the record is still there.
func (a *away) follow(record tether.Away) bool {
	a.record = record
	if record.NeedsBridges() {
		a.problem = a.keepBridges()
		return true
	}
	a.problem = a.removeBridges()
	if a.problem == nil && (record.IsClosed || a.isDisowned) {
		a.problem = a.server.store.RemoveAway(record.Handoff)
		return a.problem != nil
	}
	return true
}

func (a *away) keepBridges() (problem error) {
	for _, card := range a.record.Cards {
		problem = errors.Join(problem, a.keepBridge(card))
	}
	// A guest that libvirt has saved comes back to the same bridges.
	if !a.record.HasArrived || virt.HasManagedSave(a.record.Domain) {
		a.seenAt = time.Now()
	}
	if time.Since(a.seenAt) > absenceLimit {
		return a.server.store.UpdateAway(a.record.Handoff, func(record *tether.Away) { record.HasLeft = true })
	}
	return problem
}

func (a *away) keepBridge(card tether.Card) error {
	bridge := tether.BridgeOf(a.record.Handoff, card)
	if err := a.makeBridge(card); err != nil {
		a.seenAt = time.Now() // In doubt the tether lasts.
		return fmt.Errorf("make the bridge %s: %w", bridge, err)
	}
	others, err := a.othersOn(bridge, card)
	if len(others) > 0 || err != nil {
		a.seenAt = time.Now()
	}
	if err != nil {
		return err
	}
	if len(others) > 1 || len(others) == 1 && !isTap(others[0]) {
		a.taps.closeOne(card.Number)
		return fmt.Errorf("the bridge %s has %q on it, which could make a loop; take off all but the guest's tap", bridge, others)
	}
	_, err = a.taps.attach(card, tether.Port{Bridge: bridge}, a.line.send)
	return err
}

func (a *away) makeBridge(card tether.Card) error {
	name := tether.BridgeOf(a.record.Handoff, card)
	bridge, err := netlink.LinkByName(name)
	if err != nil {
		// Snooping would hold back multicast, and have the bridge speak for itself.
		bridge = &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs(), MulticastSnooping: new(false)}
		attributes := bridge.Attrs()
		attributes.Name, attributes.MTU, attributes.HardwareAddr = name, card.MTU, tether.AddressOf(a.record.Handoff, card)
		if err := netlink.LinkAdd(bridge); err != nil {
			return err
		}
	}
	if bridge.Attrs().Flags&net.FlagUp != 0 {
		return nil
	}
	if err := errors.Join(keepHostOff(name), netlink.LinkSetARPOff(bridge)); err != nil {
		return err
	}
	return netlink.LinkSetUp(bridge)
}

// othersOn lists a bridge's ports, but for our own.
func (a *away) othersOn(bridge string, card tether.Card) (names []string, err error) {
	ports, err := os.ReadDir(filepath.Join("/sys/class/net", bridge, "brif"))
	ours := a.taps.of(card.Number)
	for _, port := range ports {
		if ours == nil || port.Name() != ours.Name() {
			names = append(names, port.Name())
		}
	}
	return names, err
}

func isTap(name string) bool {
	_, err := os.Stat(filepath.Join("/sys/class/net", name, "tun_flags"))
	return err == nil
}

func (a *away) removeBridges() error {
	a.taps.close()
	for _, card := range a.record.Cards {
		err := owned.RemoveBridge(tether.BridgeOf(a.record.Handoff, card), tether.AddressOf(a.record.Handoff, card))
		if owned.IsLeft(err) {
			a.server.warn(err.Error())
		} else if err != nil {
			return err
		}
	}
	return nil
}

func (a *away) deliver(_ *line, card uint8, frame []byte) {
	if t := a.taps.of(card); t != nil {
		t.write(frame)
	}
}

func (a *away) fill(n *note) {
	n.Stay = a.record.Stay
	if a.problem != nil {
		n.Problem = a.problem.Error()
	}
}

func (a *away) hear(_ *line, n note) { a.isDisowned = n.IsUnknown }

func (a *away) status() control.Tether {
	status := a.line.status(a.record.Guest, a.problem)
	if !a.record.NeedsBridges() {
		status.State = control.TetherEnding
	}
	return status
}

func (a *away) close() {
	a.line.stop()
	a.taps.close()
}
