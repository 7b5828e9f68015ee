package tether

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/vishvananda/netlink"

	"handoff/internal/config"
	"handoff/internal/durable"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
)

// An Offer is what a source tells the destination of a guest's tether.
type Offer struct {
	// Interfaces have the plugs that they would have at the source, and no ports.
	Interfaces []Interface `json:"cards,omitempty"`

	// These are absent if the source is home.

	Home Host `json:"home,omitzero"`
	// Via is the handoff that took the guest to the source.
	Via string `json:"via,omitempty"`
}

// A DeparturePlan is a tether's part in a handoff, at the source.
type DeparturePlan struct {
	Offer Offer

	guest Guest
	// nics have their ports, if the source is home.
	nics []Interface
}

// PlanDeparture changes nothing. It returns nil for a running guest that is not to be tethered.
func (s Store) PlanDeparture(domain virt.Domain, settings *config.Config) (*DeparturePlan, error) {
	actual, err := domain.Interfaces()
	if err != nil {
		return nil, err
	}
	d := &DeparturePlan{guest: Guest{Domain: domain.Name(), UUID: domain.UUID()}}
	if away, isAway := s.inUse(d.guest.UUID, actual); isAway {
		home, isPeer := hostOf(settings, away.Home)
		if !isPeer {
			return nil, fmt.Errorf("the guest is tethered to %s, which is no longer a peer; "+
				"run `handoff tether release`", away.Home)
		}
		d.Offer = Offer{Interfaces: away.Interfaces, Home: home, Via: away.Handoff}
		return d, nil
	}
	if !s.IsMarked(d.guest.UUID) {
		return nil, nil
	}
	d.nics, err = Survey(domain)
	if err != nil {
		return nil, fmt.Errorf("%w; to move the guest without its tether, run `handoff tether release`", err)
	}
	for _, nic := range d.nics {
		nic.Port = Port{}
		d.Offer.Interfaces = append(d.Offer.Interfaces, nic)
	}
	return d, nil
}

// PlanStoppedDeparture is for a guest that is shut off.
// It has no connection to keep, so only its mark goes with it.
func (s Store) PlanStoppedDeparture(domain virt.Domain) (*DeparturePlan, error) {
	if _, err := s.Aways(); err != nil {
		return nil, err // The record that cannot be read may be this guest's.
	}
	if s.isSavedAway(domain) {
		return nil, errors.New("the guest was saved while it was tethered, " +
			"and only a running guest takes its tether along; start it first")
	}
	if !s.IsMarked(domain.UUID()) {
		return nil, nil
	}
	return &DeparturePlan{}, nil
}

// inUse returns the record whose bridges a guest is on, with only the interfaces that are.
func (s Store) inUse(uuid string, actual []domxml.Interface) (Away, bool) {
	aways, _ := s.Aways() // One that cannot be read has no server either.
	for _, away := range aways {
		away.Interfaces = pluggedIn(away.Handoff, away.Interfaces, actual)
		if away.UUID == uuid && len(away.Interfaces) > 0 {
			return away, true
		}
	}
	return Away{}, false
}

// Survey describes the interfaces of a guest that is at home, or says why one cannot be tethered.
func Survey(domain virt.Domain) (nics []Interface, err error) {
	actual, err := domain.Interfaces()
	if err != nil {
		return nil, err
	}
	document, err := domain.MigratableXML()
	if err != nil {
		return nil, err
	}
	defined, err := domxml.Interfaces(document)
	if err != nil {
		return nil, err
	}
	if len(actual) > MaxInterfaces || len(defined) != len(actual) {
		return nil, fmt.Errorf("the guest has more than %d interfaces, or they are being changed", MaxInterfaces)
	}
	for i, each := range actual {
		nic := Interface{Number: uint8(i), MAC: each.MAC, Plug: defined[i].Plug}
		err := nic.readFrom(each)
		if slices.ContainsFunc(nics, func(other Interface) bool { return other.MAC == nic.MAC }) {
			err = errors.New("another interface has the same address")
		}
		if err != nil {
			return nil, fmt.Errorf("interface %s cannot be tethered: %w", nic.MAC, err)
		}
		nics = append(nics, nic)
	}
	return nics, nil
}

// checkKind fails for an interface whose XML rules out a tether.
func checkKind(actual domxml.Interface) error {
	switch {
	case actual.Kind != domxml.VirtualNetwork && actual.Kind != domxml.Bridge:
		return fmt.Errorf("it is of the type %q, and only an interface on a Linux bridge can be tethered",
			actual.Kind)
	case actual.HasVirtualPort:
		return errors.New("it has a virtual port, as on Open vSwitch, " +
			"and only an interface on a Linux bridge can be tethered")
	}
	return nil
}

// checkFilter fails for an interface that another host's libvirt would cut off until the guest renews its lease.
func checkFilter(filter domxml.Filter) error {
	if filter.SnoopsDHCP && !filter.HasAddress {
		return fmt.Errorf("its nwfilter %q learns its address from DHCP, "+
			"so another host would drop its frames until its next lease; "+
			"give its <filterref> the parameter IP, with `virsh update-device`", filter.Name)
	}
	return nil
}

func (nic *Interface) readFrom(actual domxml.Interface) error {
	if err := cmp.Or(checkKind(actual), checkFilter(actual.Filter)); err != nil {
		return err
	}
	tap, err := netlink.LinkByName(actual.Tap)
	if err != nil {
		return nil //nolint:nilerr // A guest that is shut off has no tap. Begin refuses one that runs without.
	}
	nic.MTU = tap.Attrs().MTU
	nic.Port, err = readPort(tap)
	if actual.Kind == domxml.Bridge {
		nic.Port.BridgeAddress = "" // The address of a host's own bridge may change with its ports.
	}
	return err
}

// Begin lets the destination of a handoff have a tunnel to home.
func (s Store) Begin(d *DeparturePlan, settings *config.Config, handoff, peer string) (err error) {
	switch {
	case len(d.Offer.Interfaces) == 0:
		return nil
	case d.Offer.Via != "":
		next, _ := hostOf(settings, peer) // The handoff ends if its peer is removed.
		err = s.UpdateAway(d.Offer.Via, func(away *Away) { away.Next = Move{Handoff: handoff, To: next} })
	case slices.ContainsFunc(d.nics, func(nic Interface) bool { return nic.Port.Bridge == "" }):
		return errors.New("the guest's taps cannot be found; the daemon must share libvirt's network namespace")
	default:
		home := Home{Handoff: handoff, Guest: d.guest, Interfaces: d.nics, Ends: []End{{Handoff: handoff, Peer: peer}}}
		err = durable.Save(s.homePath(handoff), home)
	}
	if err != nil {
		return err
	}
	_, err = s.Sync()
	return err
}

// NoteStayed undoes Begin. It can be repeated, and is for any handoff.
func (s Store) NoteStayed(handoff string) error {
	err := s.updateLeft(handoff, func(away *Away) { away.Next = Move{} })
	return errors.Join(err, s.EndHome(handoff))
}

// NoteLeft is NoteStayed for a guest that has moved.
func (s Store) NoteLeft(handoff, uuid string, started time.Time) error {
	err := s.updateLeft(handoff, func(away *Away) { away.IsClosed = true })
	// A later mark is that of the guest's return.
	if mark, loadErr := durable.Load[Mark](s.markPath(uuid)); loadErr == nil && mark.Since.Before(started) {
		err = errors.Join(err, s.Unmark(uuid))
	}
	return err
}

// updateLeft changes the record of the stay that a handoff would end.
func (s Store) updateLeft(handoff string, change func(*Away)) (err error) {
	aways, _ := s.Aways() // One that cannot be read has no server either.
	for _, away := range aways {
		if away.Next.Handoff == handoff {
			err = errors.Join(err, s.UpdateAway(away.Handoff, change))
		}
	}
	return err
}
